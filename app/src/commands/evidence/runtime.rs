//! Reads `/proc/PID/maps`, or `smaps`.

use anyhow::{Result, ensure};
use std::collections::BTreeSet;

/// The files that are mapped as code.
pub fn parse(text: &str) -> Result<BTreeSet<String>> {
    let code = |line: &str| {
        let mut fields = line.split_whitespace();
        let (range, permissions) = (fields.next()?.split_once('-')?, fields.next()?);
        let is_code = u64::from_str_radix(range.0, 16).is_ok() && permissions.len() == 4 && permissions.contains('x');
        // The path is all that follows the fifth field, and may hold spaces.
        let path = line[line.find(" /").filter(|_| is_code)?..].trim().trim_end_matches(" (deleted)");
        // Run-time compilers map anonymous memory under names like these.
        (!path.starts_with("/memfd:") && !path.starts_with("/dev/")).then(|| path.to_owned())
    };
    let paths: BTreeSet<String> = text.lines().filter_map(code).collect();
    ensure!(!paths.is_empty(), "no line maps a file as code; copy /proc/PID/maps of the running process");
    Ok(paths)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_files_mapped_as_code_count() {
        let text = "55d0-55d1 r-xp 00002000 08:01 12   /opt/my app/server (deleted)\r\n\
            7f00-7f01 r--p 00000000 08:01 13   /usr/lib/locale/C.utf8/LC_CTYPE\r\nSize:  4 kB\r\n\r\n\
            7f02-7f03 r-xp 00000000 00:00 0    [vdso]\r\n7f04-7f05 rwxs 00000000 00:01 9 /memfd:jit (deleted)\r\n";
        assert_eq!(super::parse(text).unwrap(), ["/opt/my app/server".to_owned()].into());
        assert!(super::parse("hello").is_err());
    }

    #[test]
    fn this_process_maps_its_own_program() {
        let paths = super::parse(&std::fs::read_to_string("/proc/self/maps").unwrap()).unwrap();
        assert!(paths.contains(std::env::current_exe().unwrap().to_str().unwrap()));
    }
}
