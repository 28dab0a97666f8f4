//! One release can ship a package in several lines of builds, and a fix in one line says nothing about another.

use crate::record::Affected;
use crate::version::without_epoch;
use proofline_schemas::inventory::{Ecosystem, Package};

/// Of one record's entries for a package, those for the channel that the installed build came from.
pub fn in_channel<'a>(entries: &'a [Affected], package: &Package) -> Vec<&'a Affected> {
    let select = |test: &dyn Fn(Option<&str>) -> bool| -> Vec<&'a Affected> {
        entries.iter().filter(|entry| test(entry.channel.as_deref())).collect()
    };
    let marked = select(&|channel| channel.is_some_and(|mark| package.version.to_ascii_lowercase().contains(mark)));
    if !marked.is_empty() {
        return marked;
    }
    let ordinary = select(&|channel| channel.is_none());
    if !ordinary.is_empty() {
        return ordinary;
    }
    // Ubuntu Pro continues the ordinary archive, so a flaw that only it lists is in the ordinary builds too.
    select(&|channel| channel == Some("esm"))
}

/// Whether an entry is about the package's rpm module stream; `None` where that cannot be told.
pub fn same_module(entry: &Affected, package: &Package) -> Option<bool> {
    if package.ecosystem != Ecosystem::Rpm {
        return Some(true);
    }
    let Some(fix) = entry.versions.fixes().next() else { return Some(true) };
    let installed_is_modular = package.module_stream.is_some() || is_modular(&package.version);
    if !installed_is_modular || !is_modular(fix) {
        return Some(installed_is_modular == is_modular(fix));
    }
    if let Some(label) = package.module_stream.as_deref()
        && !entry.module_streams.is_empty()
    {
        return Some(entry.module_streams.iter().any(|stream| label.split(':').take(2).eq(stream.split(':'))));
    }
    // Most streams are named for the version that they hold, and then the side with no label can be placed by its version.
    let fix = without_epoch(fix);
    let installed = without_epoch(&package.version);
    let holds = |stream: &str, version: &str| {
        let rest = stream.split(':').nth(1).and_then(|name| version.strip_prefix(name));
        rest.is_some_and(|rest| rest.starts_with(['.', '-']))
    };
    let mut streams = entry.module_streams.iter().chain(&package.module_stream);
    match streams.find(|stream| holds(stream, fix) || holds(stream, installed)) {
        Some(stream) => Some(holds(stream, fix) == holds(stream, installed)),
        None if fix.split('.').next() == installed.split('.').next() => Some(true),
        None => None,
    }
}

pub fn is_modular(version: &str) -> bool {
    version.contains(".module+") || version.contains(".module_")
}

/// The streams in a title such as `Moderate: nodejs:18 security update`.
pub fn streams_in(title: &str) -> Vec<String> {
    let words = title.split([' ', ',']).map(|word| word.trim_end_matches('.'));
    let is_stream =
        |word: &&str| word.split_once(':').is_some_and(|(module, name)| !module.is_empty() && !name.is_empty());
    words.filter(is_stream).map(str::to_owned).collect()
}
