//! Reads `/proc/PID/maps`, or `smaps`, of a running container.

use super::piece::{MAX_TEXT_BYTES, store};
use crate::instance::Instance;
use crate::lookup::FindScan;
use crate::revision::Revision;
use anyhow::{Context, Result, ensure};
use proofline_graph::Ownership;
use proofline_proof::canonical;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};
use std::collections::BTreeSet;
use std::path::Path;

pub fn read(instance: &Instance, path: &Path, scan: Option<&str>, find_scan: FindScan) -> Result<EvidenceRef> {
    let text = proofline_text::read_text_within(path, MAX_TEXT_BYTES)?;
    let mapped = mapped_code(&text).with_context(|| format!("{} is not a memory map", path.display()))?;
    let scan = match scan {
        Some(named) => find_scan(named)?,
        None => only_scan(instance)?,
    };
    let digest = scan.image_digest;
    let image = Revision::load(instance, scan, None)?.assembled_image()?;
    let Ownership { owners, foreign } = proofline_graph::owners(instance.blobs(), &image, &mapped)?;
    ensure!(
        foreign.len() < mapped.len(),
        "none of the files in {} is in the image {digest}; is it a map of another container?",
        path.display()
    );
    for file in owners.keys().filter(|file| image.closure.file(file).is_none()) {
        let warning = format!("the analysis did not foresee {file}, so no function of this image stays ruled out");
        instance.reporter.warn(&warning);
    }
    store(instance, EvidenceKind::Runtime, digest.to_string(), &canonical::to_vec(&owners))
}

fn only_scan(instance: &Instance) -> Result<ScanSummary> {
    let mut scans = instance.settled_catalog()?.scans("")?;
    ensure!(
        scans.len() == 1,
        "name the image that the process ran in, with --scan; `proofline score list` shows the scans"
    );
    Ok(scans.remove(0))
}

/// The files that are mapped as code.
fn mapped_code(text: &str) -> Result<BTreeSet<String>> {
    let paths: BTreeSet<_> = text.lines().filter_map(code_file).map(str::to_owned).collect();
    ensure!(!paths.is_empty(), "no line maps a file as code; copy /proc/PID/maps of the running process");
    Ok(paths)
}

fn code_file(line: &str) -> Option<&str> {
    let mut fields = line.split_whitespace();
    let (start_address, _) = fields.next()?.split_once('-')?;
    u64::from_str_radix(start_address, 16).ok()?;
    let permissions = fields.next()?;
    if permissions.len() != 4 || !permissions.contains('x') {
        return None;
    }
    // The path is all that follows the fifth field, and may hold spaces.
    let path = line[line.find(" /")?..].trim().trim_end_matches(" (deleted)");
    // Run-time compilers map anonymous memory under names like these.
    let is_anonymous = path.starts_with("/memfd:") || path.starts_with("/dev/");
    if is_anonymous { None } else { Some(path) }
}

#[cfg(test)]
mod tests {
    use super::mapped_code;

    #[test]
    fn only_files_mapped_as_code_count() {
        let text = "55d0-55d1 r-xp 00002000 08:01 12   /opt/my app/server (deleted)\r\n\
            7f00-7f01 r--p 00000000 08:01 13   /usr/lib/locale/C.utf8/LC_CTYPE\r\nSize:  4 kB\r\n\r\n\
            7f02-7f03 r-xp 00000000 00:00 0    [vdso]\r\n7f04-7f05 rwxs 00000000 00:01 9 /memfd:jit (deleted)\r\n";
        assert_eq!(mapped_code(text).unwrap(), ["/opt/my app/server".to_owned()].into());
        assert!(mapped_code("hello").is_err());
    }

    #[test]
    fn this_process_maps_its_own_program() {
        let paths = mapped_code(&std::fs::read_to_string("/proc/self/maps").unwrap()).unwrap();
        assert!(paths.contains(std::env::current_exe().unwrap().to_str().unwrap()));
    }
}
