use proofline_entry::{FileInfo, HostDir, RootFs, Trace, split_name, trace};
use proofline_schemas::reach::{HopKind, Launch, TraceOutcome, TraceReason};
use proptest::prelude::*;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::atomic::{AtomicUsize, Ordering};

const PROGRAMS: &[&str] = &[
    "dash",
    "bash",
    "env",
    "tini",
    "gosu",
    "run-parts",
    "find",
    "sort",
    "id",
    "chown",
    "sed",
    "server",
    "other",
    "node",
    "python3.11",
    "java",
    "dirname",
    "su",
    "timeout",
    "runsvdir",
];

struct Image(tempfile::TempDir);

impl Image {
    fn new() -> Self {
        let image = Self(tempfile::tempdir().unwrap());
        PROGRAMS.iter().for_each(|name| image.write(&format!("/usr/bin/{name}"), "\x7fELF"));
        symlink("usr/bin", image.0.path().join("bin")).unwrap();
        symlink("/bin/dash", image.0.path().join("usr/bin/sh")).unwrap();
        image
    }

    fn write(&self, path: &str, text: &str) {
        let path = self.0.path().join(&path[1..]);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    fn run(&self, command: &[&str]) -> Trace {
        let launch = Launch { cmd: command.iter().map(|word| word.to_string()).collect(), ..Launch::default() };
        trace(&HostDir::new(self.0.path()), &launch).unwrap()
    }

    fn script(&self, text: &str, arguments: &[&str]) -> Trace {
        self.write("/start", &format!("#!/bin/sh\n{text}\n"));
        self.run(&[&["/start"], arguments].concat())
    }
}

fn terminals(trace: &Trace) -> Vec<&str> {
    trace.entry.terminals.iter().map(|path| file_name(path)).collect()
}

fn file_name(path: &str) -> &str {
    let (_, name) = split_name(path);
    name
}

fn runs(trace: &Trace, name: &str) -> bool {
    trace.programs.iter().any(|program| file_name(&program.file.path) == name)
}

fn reasons(trace: &Trace) -> Vec<TraceReason> {
    trace.entry.diagnostics.iter().map(|diagnostic| diagnostic.reason).collect()
}

#[test]
fn few_steps_that_each_cost_much_end_the_trace_too() {
    let image = Image::new();
    image.write("/large", &format!("# {}\n", "x".repeat(900_000)));
    let large_variables: String = (0..100).map(|number| format!("v{number}=$a$a$a$a$a$a\n")).collect();
    let commands: String = (0..2000).map(|number| format!("sed {number}\n")).collect();
    for costly in [". /large\n".repeat(20), format!("a={}\n{large_variables}{commands}", "x".repeat(10_000))] {
        let trace = image.script(&format!("{costly}exec server"), &[]);
        assert_eq!(
            (trace.entry.outcome, reasons(&trace)),
            (TraceOutcome::Unresolved, vec![TraceReason::RecursionLimitReached])
        );
    }
}

struct CountingReads {
    root: HostDir,
    reads: AtomicUsize,
}

impl RootFs for CountingReads {
    fn file(&self, path: &str) -> Option<FileInfo> {
        self.root.file(path)
    }

    fn directory(&self, path: &str) -> Option<String> {
        self.root.directory(path)
    }

    fn list(&self, directory: &str) -> Vec<String> {
        self.root.list(directory)
    }

    fn read(&self, file: &FileInfo, limit: u64) -> std::io::Result<Vec<u8>> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        self.root.read(file, limit)
    }
}

#[test]
fn a_script_that_includes_itself_twice_is_not_followed_along_every_path() {
    let image = Image::new();
    image.write("/start", "#!/bin/sh\n. /start\n. /start\nexec server\n");
    let root = CountingReads { root: HostDir::new(image.0.path()), reads: AtomicUsize::new(0) };
    let trace = trace(&root, &Launch { cmd: vec!["/start".into()], ..Launch::default() }).unwrap();
    assert_eq!(trace.entry.outcome, TraceOutcome::Unresolved);
    assert!(reasons(&trace).contains(&TraceReason::RecursionLimitReached));
    let reads = root.reads.into_inner();
    assert!(reads < 1000, "{reads} reads");
}

#[test]
fn hops_carry_file_and_line() {
    let image = Image::new();
    image.write("/start.d/10-tune", "#!/usr/bin/env bash\nsed -i s/a/b/ /etc/conf\n");
    let trace =
        image.script("set -e\nif [ \"$1\" = server ]; then\n  run-parts /start.d\nfi\nexec \"$@\"", &["server", "-g"]);
    assert_eq!((trace.entry.outcome, terminals(&trace)), (TraceOutcome::Resolved, vec!["server"]));
    let hop = |target: &str| {
        trace.entry.hops.iter().find(|hop| hop.target == target).map(|hop| (hop.from.to_string(), hop.kind))
    };
    assert_eq!(hop("/usr/bin/sed"), Some(("/start.d/10-tune:2".into(), HopKind::Helper)));
    assert_eq!(hop("/usr/bin/server"), Some(("/start:6".into(), HopKind::Exec)));
    assert!(trace.open_doors.is_empty());
}

#[test]
fn the_command_line_decides_branches_and_the_environment_does_not() {
    let image = Image::new();
    let script = "if [ \"${1#-}\" != \"$1\" ] || [ \"${1%.conf}\" != \"$1\" ]; then set -- server \"$@\"; fi\n\
        if [ \"$1\" = 'server' -a \"$(id -u)\" = '0' ]; then\n find . \\! -user x -exec chown x '{}' +\n\
        exec gosu x \"$0\" \"$@\"\nfi\ncase \"$1\" in other) sed;; serv*) ;; *) node;; esac\n\
        [ -n \"$DEBUG\" ] && sort\nexec \"$@\"";
    let trace = image.script(script, &["--port", "1"]);
    assert_eq!((trace.entry.outcome, terminals(&trace)), (TraceOutcome::Resolved, vec!["server"]));
    assert!(["id", "chown", "gosu", "sort"].iter().all(|name| runs(&trace, name)));
    assert!(!runs(&trace, "sed") && !runs(&trace, "node"));
}

#[test]
fn every_way_to_write_the_last_command_finds_it() {
    let image = Image::new();
    image.write("/lib.sh", "start() { local x=other; exec \"$PROGRAM\"; }\nPROGRAM=server\n");
    for script in [
        "server",
        "sed; server >/log 2>&1",
        "sed && server",
        "server &\nwait",
        ". \"$(dirname \"$0\")/lib.sh\"\nstart",
        "exec ${PROGRAM:-server} --flag",
        "D=/usr; exec \"$D/bin/\"server",
        "cd /usr/bin && exec ./server",
        "exec tini -g -- env A=1 timeout -s 9 5 gosu me server",
        "exec su -c 'exec server' me",
        "eval \"exec server\"",
        "exec bash -ec 'exec \"$@\"' -- server",
        "set -- -a -b server; while [ $# -gt 1 ]; do case $1 in -*) shift;; *) break;; esac; done; exec server \"$@\"",
        "main() { if [ \"${1:0:1}\" = '-' ]; then set -- server \"$@\"; fi; exec \"$@\"; }; main -x",
        "if false; then other; elif true; then exec server; else other; fi",
        "exec $(command -v server)",
        "cat <<EOF\n$(sed)\nEOF\nexec server",
        "echo héllo\r\nexec server\r",
    ] {
        assert_eq!(terminals(&image.script(script, &[])), ["server"], "{script}");
    }
}

#[test]
fn helpers_are_found_wherever_they_stand() {
    let image = Image::new();
    image.write("/init.d/a.sh", "#!/bin/sh\nother\n");
    for script in [
        "for f in /init.d/*; do case \"$f\" in *.sh) . \"$f\";; esac; done",
        "find /init.d -type f -print | sort -V | while read -r f; do \"$f\"; done",
        "X=\"a $(other) b\"",
        "export X=`other`",
        "echo ${X:-$(other)}",
        "echo hi > \"$(other)\"",
        "cat <<EOF | other\nhi\nEOF",
        "cat <<EOF\n$(other)\nEOF",
        "while read x; do :; done < <(other)",
        "trap 'other' EXIT",
        "i=0; while [ $i -lt 9 ]; do i=$((i+1)); [ $i = 7 ] && other; done",
        "i=0; ((i++)); if [ $i = 1 ]; then other; fi",
        "x=a; f() { x=b; }; f; [ $x = b ] && other",
        "x=a; f() { local x=b; }; f; [ $x = a ] && other",
        "x=a; for i in 1 2; do [ $x = b ] && other; x=b; done",
        "x=a; while sed; do x=b; break; x=c; done; [ $x = b ] && other",
        "x=a; . /mounted.env; [ $x = b ] && other",
        "x=a; read x; [[ $x == b* ]] && other",
        "sed | other",
        "! other",
        "A=$(other) sed",
        "a=( $(other) )",
        "case $X in a) ;; *) other;; esac",
        "for i in; do :; done; until other; do :; done",
    ] {
        let trace = image.script(&format!("{script}\nexec server"), &[]);
        assert!(runs(&trace, "other"), "{script}");
        assert_eq!(terminals(&trace), ["server"], "{script}");
    }
}

#[test]
fn what_cannot_be_followed_is_named() {
    use {TraceOutcome::*, TraceReason::*};
    let image = Image::new();
    fs::create_dir(image.0.path().join("empty")).unwrap();
    image.write("/loop", ". /loop\n");
    for (script, outcome, reason) in [
        ("exec $PROGRAM", Unresolved, DynamicEnvironmentReference),
        ("exec absent", Unresolved, CommandNotFound),
        ("exec runsvdir /etc/service", Unresolved, Supervisor),
        ("$HOOK; exec server", PartiallyResolved, DynamicEnvironmentReference),
        (". /absent; exec server", PartiallyResolved, MissingFile),
        ("run-parts /empty; exec server", PartiallyResolved, RunPartsEmpty),
        (". /loop; exec server", Unresolved, RecursionLimitReached),
        ("exec java -Xmx1g -jar /app.jar", PartiallyResolved, JarNotFound),
        ("exec python3.11 -u -m absent", PartiallyResolved, ModuleNotFound),
    ] {
        let trace = image.script(script, &[]);
        assert_eq!(trace.entry.outcome, outcome, "{script}");
        assert!(reasons(&trace).contains(&reason), "{script}");
    }
    assert_eq!(image.run(&[]).entry.outcome, Unresolved);
}

#[test]
fn a_shell_with_no_script_is_interactive() {
    let image = Image::new();
    assert!(image.run(&["bash", "-l"]).entry.interactive_shell);
    assert!(image.script("exec \"$@\"", &["sh"]).entry.interactive_shell);
    assert!(!image.run(&["sh", "-c", "server"]).entry.interactive_shell);
}

#[test]
fn launchers_lead_to_their_script() {
    let image = Image::new();
    for (file, command) in [
        ("/app.jar", &["java", "-cp", "x", "-jar", "app.jar"][..]),
        ("/srv/index.js", &["node", "-r", "x", "srv"]),
        ("/usr/lib/python3/dist-packages/web/__main__.py", &["python3.11", "-m", "web"]),
    ] {
        image.write(file, "");
        let trace = image.run(command);
        assert_eq!(trace.entry.hops.last().map(|hop| (hop.kind, hop.target.as_str())), Some((HopKind::Launch, file)));
        assert_eq!(trace.open_doors.len(), 1);
    }
}

#[test]
fn links_never_leave_the_root() {
    let image = Image::new();
    symlink("../../../../../../etc/passwd", image.0.path().join("out")).unwrap();
    symlink("circle", image.0.path().join("circle")).unwrap();
    let root = HostDir::new(image.0.path());
    assert_eq!((root.file("/out"), root.file("/circle")), (None, None));
    assert_eq!(root.file("/bin/../bin/sh").unwrap().path, "/usr/bin/dash");
}

#[test]
fn scripts_that_explode_end_unresolved() {
    let image = Image::new();
    let doubling: String = (0..40).map(|n| format!("f{n}() {{ f{0}; f{0}; }}\n", n + 1)).collect();
    for script in
        [format!("{doubling}f40() {{ :; }}\nf0; server"), format!("{}server{}", "( ".repeat(5000), " )".repeat(5000))]
    {
        assert_eq!(image.script(&script, &[]).entry.outcome, TraceOutcome::Unresolved);
    }
    image.write(
        "/again",
        "#!/bin/sh\nf() { if sed; then while sed; do ( eval '/again x \"$@\"' ); done; fi; }\nf \"$@\"\n",
    );
    assert_eq!(image.run(&["/again"]).entry.outcome, TraceOutcome::Unresolved);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_command_before_any_text_is_never_lost(tokens in prop::collection::vec(prop::sample::select(vec![
        "if", "then", "fi", "for", "in", "do", "done", "case", "esac", ";;", ";", "\n", "(", ")", "{", "}", "$(", "${", "\"", "'",
        "`", "<<", "E", "|", "&&", "&", "$@", "x=", "$x", "é", "[", "]", "[[", "\\", "#", "%", "shift", "exec", "set --", "*", " ",
    ]), 0..30)) {
        let trace = Image::new().script(&format!("other\n{}", tokens.join(" ")), &[]);
        prop_assert!(runs(&trace, "other") || trace.mentioned.iter().any(|word| word == "other"));
    }
}
