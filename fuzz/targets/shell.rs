//! The entry trace. The input is a script; after a NUL, a file that it can include; after further NULs, its arguments.
#![no_main]

use proofline_fuzz::Files;
use proofline_schemas::reach::Launch;

const PROGRAMS: &str = "/bin/sh /bin/bash /bin/busybox /bin/env /bin/gosu /bin/tini /bin/su /bin/find /bin/xargs \
    /bin/python3 /bin/node /bin/java /bin/run-parts /bin/nohup /bin/timeout /bin/server";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut parts = input.split(|&byte| byte == 0);
    let scripts = ["/entry", "/etc/entry.d/more.sh"].map(|path| (path, parts.next().unwrap_or_default()));
    let programs = PROGRAMS.split(' ').map(|path| (path, &b"\x7fELF\x02\x01\x01"[..]));
    let launch = Launch {
        entrypoint: vec!["/entry".into()],
        cmd: parts.map(|word| String::from_utf8_lossy(word).into()).collect(),
        env: vec!["MODE=serve".into()],
        ..Launch::default()
    };
    let root = Files { entries: programs.chain(scripts).collect() };
    proofline_entry::trace(&root, &launch).unwrap();
});
