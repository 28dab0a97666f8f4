//! A damaged blob or cache file gives an error or the right result, never a wrong one, and can be mended.

use super::*;
use std::fs;
use std::path::{Path, PathBuf};

const DAMAGES: [fn(&Path); 3] = [invert, halve, |path| fs::remove_file(path).unwrap()];

/// Changes a byte in each hundred, so that no file in a cached layer is spared.
fn invert(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    for byte in bytes.iter_mut().step_by(100) {
        *byte = !*byte;
    }
    fs::write(path, bytes).unwrap();
}

fn halve(path: &Path) {
    let bytes = fs::read(path).unwrap();
    fs::write(path, &bytes[..bytes.len() / 2]).unwrap();
}

fn files_in(sandbox: &Sandbox, directory: &str) -> Vec<PathBuf> {
    let found = tool("find", &[&text(sandbox.path(directory)), "-type", "f"]);
    assert!(!found.is_empty(), "{directory} is empty");
    found.lines().map(PathBuf::from).collect()
}

#[test]
fn damage_to_any_stored_file_is_named_or_harmless_and_can_be_mended() {
    let mut sandbox = Sandbox::with_samples();
    let image = small_image(&mut sandbox, "app", 0);
    let report = sandbox.scan(&image);
    let id = string(&report["scanId"]);
    let readers = [&["score", "show", id, "--format", "json"][..], &["score", "replay", id]];
    let expected = readers.map(|reader| sandbox.run(reader).ok().stdout);
    let mut refusals = 0;
    let blobs = files_in(&sandbox, "data/blobs/blake3");
    for path in [blobs.clone(), files_in(&sandbox, "data/blobs/memo"), files_in(&sandbox, "data/cache")].concat() {
        let whole = fs::read(&path).unwrap();
        let name = path.file_name().unwrap().to_str().unwrap();
        for damage in DAMAGES {
            damage(&path);
            for (reader, expected) in readers.iter().zip(&expected) {
                let CommandOutput { code, stdout, stderr } = sandbox.run(reader);
                let is_named = matches!(code, Some(1 | 2)) && (stdout.contains(name) || stderr.contains(name));
                assert!(is_named || (code == Some(0) && stdout == *expected), "{name}: {code:?} {stdout}{stderr}");
                if is_named {
                    refusals += 1;
                }
            }
            if whole.starts_with(b"proofline-feed") {
                sandbox.import_samples();
            }
            let mut arguments = scan_arguments(&image).to_vec();
            // A repeat scan does not read the kept copies of the image's programs.
            if whole.starts_with(b"\x7fELF") || whole.starts_with(b"#!") {
                arguments.push("--force");
            }
            let again = sandbox.run(&arguments).ok().json();
            assert_eq!(root(&again), root(&report), "{name}");
            if blobs.contains(&path) {
                assert!(fs::read(&path).is_ok_and(|mended| mended == whole), "{name} was not mended");
            }
            fs::write(&path, &whole).unwrap();
        }
    }
    assert!(refusals >= 15, "only {refusals} readings met the damage");
    sandbox.run(&["score", "replay", id, "--deep"]).ok();
}

#[test]
fn results_that_are_made_again_from_a_damaged_cache_are_the_same() {
    let mut sandbox = Sandbox::with_samples();
    let image = small_image(&mut sandbox, "app", 0);
    let report = sandbox.scan(&image);
    // With the listing kept, the layer is not inflated again. Entropy, and then the trace, are first to read the cache.
    let listing: &[u8] = b"{\"entries\"";
    let entropy: &[u8] = b"{\"files\"";
    for kept in [vec![listing], vec![listing, entropy]] {
        for damage in DAMAGES {
            for path in files_in(&sandbox, "data/blobs") {
                let bytes = fs::read(&path).unwrap();
                let is_kept = bytes.starts_with(b"proofline-feed") || kept.iter().any(|start| bytes.starts_with(start));
                if !is_kept {
                    fs::remove_file(path).unwrap();
                }
            }
            for path in files_in(&sandbox, "data/cache") {
                damage(&path);
            }
            assert_eq!(sandbox.scan(&image), report);
        }
    }
}
