//! The modules and the standard library that the Go linker records in a program.

use super::binary::layout::Layout;
use super::{Analyzer, Candidate, Problem};
use proofline_schemas::inventory::{Ecosystem, Package};
use proofline_schemas::layer::{Fact, InstalledPackage};

pub const ANALYZER: Analyzer = Analyzer { name: "go", version: 2, wants: |_, file| file.executable.is_some(), analyze };

const MAGIC: &[u8] = b"\xff Go buildinf:";
const HEADER_BYTES: usize = 32;
/// The header starts at a multiple of this.
const HEADER_ALIGNMENT: usize = 16;
/// Set in the header's flags when the strings follow it.
const INLINE_STRINGS: u8 = 2;
/// With no section of its own, the header lies this near the start of the data.
const SEARCHED_BYTES: u64 = 64 << 10;
const MAX_INFO_BYTES: u64 = 4 << 20;
/// A marker of this length stands on each side of the module list.
const MARKER_BYTES: usize = 16;

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    let Some(layout) = Layout::of(candidate)? else { return Ok(Vec::new()) };
    if !layout.loadable {
        return Ok(Vec::new());
    }
    let Some(info) = build_information(candidate, &layout)? else { return by_markers(candidate, &layout) };
    let Strings { toolchain, modules } =
        strings(candidate, &layout, &info)?.ok_or("its Go build information is damaged")?;
    let modules = modules.get(MARKER_BYTES..modules.len().saturating_sub(MARKER_BYTES)).unwrap_or_default();
    Ok(packages(&String::from_utf8_lossy(&toolchain), &String::from_utf8_lossy(modules)))
}

/// What follows the header's magic, if there is one.
fn build_information(candidate: &Candidate, layout: &Layout) -> Result<Option<Vec<u8>>, Problem> {
    let region = layout.section(".go.buildinfo").or(layout.section("__go_buildinfo")).or(layout.data.as_ref());
    let Some(region) = region else { return Ok(None) };
    let start = candidate.range(region.offset, region.size.min(SEARCHED_BYTES))?;
    let Some(row) = start.chunks(HEADER_ALIGNMENT).position(|row| row.starts_with(MAGIC)) else { return Ok(None) };
    let offset = region.offset + (row * HEADER_ALIGNMENT) as u64;
    Ok(Some(candidate.range(offset, MAX_INFO_BYTES)?))
}

/// A Go program whose build information was removed holds modules that no one can name, and must not pass for C.
fn by_markers(candidate: &Candidate, layout: &Layout) -> Result<Vec<Fact>, Problem> {
    let table = [".gopclntab", ".data.rel.ro.gopclntab", "__gopclntab"].iter().find_map(|name| layout.section(name));
    let indicator = match (layout.section(".note.go.buildid"), table) {
        (Some(_), _) => "build-id",
        (None, Some(_)) => "runtime-markers",
        (None, None) => return Ok(Vec::new()),
    };
    // The function table's magic changed with these releases.
    let magic = match table {
        Some(table) => layout.order.number(&candidate.range(table.offset, 4)?, 0, 4),
        None => None,
    };
    let hint = match magic {
        Some(0xffff_fffb) => "1.2 to 1.15",
        Some(0xffff_fffa) => "1.16 or 1.17",
        Some(0xffff_fff0) => "1.18 or 1.19",
        Some(0xffff_fff1) => "1.20 or later",
        _ => "unknown",
    };
    metrics::counter!("scanner_analyzer_golang_heuristic_total", "indicator" => indicator, "version_hint" => hint)
        .increment(1);
    Err(Problem::Unreadable(format!(
        "it is a Go program (Go version: {hint}) with no build information, so its modules are not known"
    )))
}

/// The two strings of the build information.
struct Strings {
    toolchain: Vec<u8>,
    modules: Vec<u8>,
}

/// From Go 1.18 the two strings follow the header. Before that, it points to them.
fn strings(candidate: &Candidate, layout: &Layout, info: &[u8]) -> Result<Option<Strings>, Problem> {
    let Some(&[word, flags]) = info.get(14..16) else { return Ok(None) };
    let Some(mut rest) = info.get(HEADER_BYTES..) else { return Ok(None) };
    if flags & INLINE_STRINGS != 0 {
        let Some(toolchain) = take_counted(&mut rest) else { return Ok(None) };
        let Some(modules) = take_counted(&mut rest) else { return Ok(None) };
        return Ok(Some(Strings { toolchain, modules }));
    }
    let word = usize::from(word).min(8);
    let number = |bytes: &[u8], index: usize| layout.order.number(bytes, index * word, word);
    let read = |address: Option<u64>, length: Option<u64>| -> Result<Option<Vec<u8>>, Problem> {
        let offset = address.and_then(|address| layout.offset_of(address));
        match (offset, length) {
            (_, Some(0)) => Ok(Some(Vec::new())),
            (Some(offset), Some(length)) => candidate.range(offset, length.min(MAX_INFO_BYTES)).map(Some),
            _ => Ok(None),
        }
    };
    let string = |index| match read(number(&info[16..], index), Some(2 * word as u64))? {
        Some(header) => read(number(&header, 0), number(&header, 1)),
        None => Ok(None),
    };
    let toolchain = string(0)?;
    // A program built without modules keeps its empty list in zeroed memory, which is not in the file.
    let modules = string(1)?.unwrap_or_default();
    Ok(toolchain.map(|toolchain| Strings { toolchain, modules }))
}

/// Takes a string that is preceded by its length as a varint.
fn take_counted(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    const MAX_VARINT_BYTES: usize = 5;
    let last = bytes.iter().take(MAX_VARINT_BYTES).position(|byte| byte & 0x80 == 0)?;
    let (varint, rest) = bytes.split_at(last + 1);
    let length = varint.iter().rev().fold(0, |length, byte| length << 7 | usize::from(byte & 0x7f));
    let (string, rest) = rest.split_at_checked(length)?;
    *bytes = rest;
    Some(string.to_vec())
}

fn packages(toolchain: &str, modules: &str) -> Vec<Fact> {
    // `go1.21.5 X:boringcrypto` and `go1.25.0-X:nodwarf5` are releases; `devel go1.22-abcdef` is none.
    let release = toolchain.strip_prefix("go").and_then(|rest| rest.split([' ', '-']).next()).unwrap_or_default();
    let mut found =
        vec![Package { licenses: vec!["BSD-3-Clause".into()], ..Package::new(Ecosystem::Go, "stdlib", release) }];
    let mut main = None;
    for line in modules.lines() {
        let mut columns = line.split('\t');
        let Some(kind) = columns.next() else { continue };
        let Some(path) = columns.next() else { continue };
        let version = columns.next().filter(|version| *version != "(devel)").unwrap_or_default();
        match (kind, found.last_mut()) {
            // A directory stands in for the module, at no known version.
            ("=>", Some(replaced)) if path.starts_with(['.', '/']) => replaced.version.clear(),
            ("=>", Some(replaced)) => *replaced = Package::new(Ecosystem::Go, path, version),
            ("mod" | "dep", _) if !path.is_empty() && path != "command-line-arguments" => {
                if kind == "mod" && main.is_none() {
                    main = Some(found.len());
                }
                found.push(Package::new(Ecosystem::Go, path, version));
            }
            _ => {}
        }
    }
    let mut names: Vec<_> = found.iter().map(|package| package.name.clone()).collect();
    let installed = found.into_iter().enumerate().map(|(index, package)| {
        let requires = if Some(index) == main { std::mem::take(&mut names) } else { Vec::new() };
        InstalledPackage { embedded: true, requires, ..package.into() }.into()
    });
    installed.collect()
}

#[cfg(test)]
mod tests {
    use super::super::tests::{facts_of, installed, names};
    use super::*;

    #[test]
    fn experiments_development_builds_and_replacements_give_the_true_version_or_none() {
        let modules = "path\ta/cmd\nmod\ta\t(devel)\t\ndep\tb\tv1.0.0\n=>\tfork/b\tv1.0.1\th1:x\ndep\tc\tv2.0.0\n=>\t../c\t(devel)\t\nbuild\tCGO=0\n";
        let found = installed(packages("go1.21.5 X:boringcrypto", modules));
        assert_eq!(names(&found), ["stdlib@1.21.5", "a@", "fork/b@v1.0.1", "c@"]);
        assert_eq!(names(&installed(packages("devel go1.22-abc", ""))), ["stdlib@"]);
    }

    #[test]
    fn a_go_program_without_build_information_is_a_gap_in_coverage() {
        let directory = tempfile::tempdir().unwrap();
        let source = ".globl _start\n_start: nop\n.section .gopclntab, \"a\"\n.long 0xfffffffa\n";
        std::fs::write(directory.path().join("a.s"), source).unwrap();
        let mut compiler = std::process::Command::new("cc");
        assert!(compiler.args(["-nostdlib", "-static", "a.s"]).current_dir(&directory).status().unwrap().success());
        let facts = facts_of("app", std::fs::read(directory.path().join("a.out")).unwrap());
        assert!(
            facts.iter().any(|fact| matches!(fact, Fact::Unreadable(why) if why.contains("1.16 or 1.17"))),
            "{facts:?}"
        );
    }
}
