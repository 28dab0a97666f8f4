//! The shared objects that a `dlopen` with an unknown argument may plausibly load.

use crate::binaries::Binaries;
use crate::process::Process;
use crate::search::read_text;
use proofline_entry::{FileInfo, expand_glob, is_shared_object, join, parent, split_name, walk};
use rayon::prelude::*;
use std::collections::BTreeSet;
use std::io;
use std::sync::OnceLock;

const MAX_CONFIG_FILES: usize = 512;
/// A host whose plug-ins live in a directory that is not named after it.
const HOMES: &[(&str, &str)] = &[
    ("pam", "security"),
    ("crypto", "ossl-modules"),
    ("crypto", "engines"),
    ("gssapi_krb", "gss"),
    ("httpd", "apache"),
];

/// `sasl` for `libsasl2.so.2`, `python` for `python3.11`.
fn stem(name: &str) -> &str {
    let name = name.strip_prefix("lib").unwrap_or(name);
    name.split(['.', '-']).next().unwrap_or(name).trim_end_matches(|c: char| c.is_ascii_digit())
}

/// `libcodec_*.so` for the format `%s/libcodec_%s.so`. One that fixes no part of the name says nothing.
fn name_pattern(format: &str) -> Option<String> {
    let (head, rest) = file_name(format).split_once('%')?;
    if !format.contains(".so") || head.trim_start_matches("lib").len() <= 2 {
        return None;
    }
    let mut pattern = head.to_owned();
    for part in rest.split('%') {
        // A conversion such as `%-10s` ends with its first letter.
        let (_conversion, literal) = part.split_once(|c: char| c.is_ascii_alphabetic()).unwrap_or_default();
        pattern.push('*');
        pattern.push_str(literal);
    }
    Some(pattern)
}

fn file_name(path: &str) -> &str {
    let (_directory, name) = split_name(path);
    name
}

/// The image's shared objects, found once.
#[derive(Default)]
pub(crate) struct Plugins {
    /// Those outside the system's library directories.
    private: OnceLock<Vec<FileInfo>>,
    converters: OnceLock<BTreeSet<String>>,
}

impl Plugins {
    fn private(&self, binaries: &Binaries) -> &[FileInfo] {
        self.private.get_or_init(|| {
            let root = binaries.root;
            let system = binaries.search.system_directories();
            let is_private = |path: &String| {
                !system.iter().any(|directory| directory == parent(path)) && !parent(path).ends_with("/gconv")
            };
            let with_own_path = |path: String| Some(FileInfo { path: path.clone(), ..root.file(&path)? });
            root.shared_objects().into_iter().filter(is_private).filter_map(with_own_path).collect()
        })
    }

    pub fn converters(&self, binaries: &Binaries) -> &BTreeSet<String> {
        self.converters.get_or_init(|| {
            let directories = BTreeSet::from_iter(binaries.search.system_directories());
            directories
                .iter()
                .flat_map(|directory| expand_glob(binaries.root, &format!("{directory}/gconv/*.so")))
                .collect()
        })
    }

    /// Names and paths that `host` may load: those that its strings, the command line or the program's configuration
    /// give, and private shared objects that sit in its directories or link against it.
    pub fn plausible(&self, process: &Process, host: usize) -> io::Result<BTreeSet<String>> {
        let binaries = process.binaries;
        let module = process.module(host);
        let own_stem = stem(file_name(&process.members[host].file.path));
        let system = binaries.search.system_directories();
        let words = path_like_words(process, host);

        let mut names: BTreeSet<String> =
            words.iter().filter(|word| is_shared_object(word) && !word.contains('%')).cloned().collect();
        for pattern in words.iter().filter_map(|word| name_pattern(word)) {
            names.extend(system.iter().flat_map(|directory| expand_glob(binaries.root, &join(directory, &pattern))));
        }
        names.extend(configured_names(process, host, own_stem)?);

        let directories = own_directories(process, host, words, &system);
        let homes = HOMES.iter().filter(|(host, _)| *host == own_stem).map(|(_, home)| *home);
        let homes: Vec<&str> = homes.chain([own_stem]).filter(|home| home.len() > 1).collect();
        let file_names: BTreeSet<&str> = names.iter().map(|name| file_name(name)).collect();
        let belongs = |file: &FileInfo| -> io::Result<bool> {
            let (directory, name) = split_name(&file.path);
            if directories.iter().any(|directory| file.path.starts_with(directory))
                || directory.split('/').any(|part| homes.contains(&stem(part)))
                || file_names.contains(name)
                || own_stem == "jvm"
            {
                return Ok(true);
            }
            let needs = binaries.needs(file)?;
            let is_defined = |key: &u64| module.exports.binary_search_by_key(key, |export| export.key).is_ok();
            // Half of a system links against OpenSSL, whose plug-ins have directories of their own.
            let links_against = own_stem != "crypto"
                && module.header.soname.as_ref().is_some_and(|soname| needs.header.needed.contains(soname));
            Ok(!needs.header.is_program && (links_against || needs.imports.iter().any(is_defined)))
        };
        let private = self.private(binaries);
        let verdicts: Vec<bool> = private.par_iter().map(belongs).collect::<io::Result<_>>()?;
        for (file, belongs) in private.iter().zip(verdicts) {
            if belongs {
                names.insert(file.path.clone());
            }
        }
        Ok(names)
    }
}

/// The strings that may name a file, of the host and of its users. A library such as GModule or APR opens whatever its
/// callers name.
fn path_like_words(process: &Process, host: usize) -> BTreeSet<String> {
    let mut words = BTreeSet::new();
    for (index, member) in process.members.iter().enumerate() {
        if index == 0 || index == host || member.needed.contains(&host) {
            words.extend(member.analysis.module.words.iter().filter(|word| word.contains(['/', '.'])).cloned());
        }
    }
    words
}

/// The shared objects that the command line or the host's configuration files name.
fn configured_names(process: &Process, host: usize, own_stem: &str) -> io::Result<BTreeSet<String>> {
    let root = process.binaries.root;
    let program = process.program;
    let words = process.module(host).words.iter();
    let mut files: Vec<String> =
        words.filter(|word| word.starts_with("/etc/") && word.ends_with("conf")).cloned().collect();
    for name in root.list("/etc") {
        if own_stem.len() > 1 && stem(&name) == own_stem {
            files.extend(walk(root, &join("/etc", &name), 3));
        }
    }
    files.extend(program.arguments.iter().map(|argument| join(&program.working_dir, argument)));

    let mut texts = vec![program.arguments.join(" ")];
    for file in files.iter().take(MAX_CONFIG_FILES) {
        texts.push(read_text(root, file)?);
    }
    let mut names = BTreeSet::new();
    for line in texts.iter().flat_map(|text| text.lines()) {
        if line.contains(".so") && !line.trim_start().starts_with('#') {
            let tokens = line.split(|c: char| !(c.is_ascii_alphanumeric() || "/._+-".contains(c)));
            names.extend(tokens.filter(|token| is_shared_object(token)).map(str::to_owned));
        }
    }
    Ok(names)
}

/// The directories that the host's strings or the command line name, and the host's own. Each ends in a slash.
fn own_directories(process: &Process, host: usize, mut words: BTreeSet<String>, system: &[String]) -> BTreeSet<String> {
    const GENERAL: [&str; 7] = ["/", "/usr", "/usr/local", "/usr/share", "/var", "/opt", "/etc"];
    words.extend(process.program.arguments.iter().cloned());
    words.retain(|word| word.starts_with('/'));
    let mut named: Vec<&str> = Vec::new();
    for word in &words {
        match word.split_once('%') {
            Some((before_conversion, _)) => named.push(parent(before_conversion)),
            None => named.push(word),
        }
    }
    let beside_host = parent(&process.members[host].file.path);
    if host == 0 || !system.iter().any(|directory| directory == beside_host) {
        named.push(beside_host);
    }
    let real = named.into_iter().filter_map(|directory| process.binaries.root.directory(directory));
    let specific = real.filter(|directory| !system.contains(directory) && !GENERAL.contains(&directory.as_str()));
    specific.map(|directory| directory + "/").collect()
}

/// The modules that `nsswitch.conf` names, and those that glibc tries without it.
pub(crate) fn name_services(binaries: &Binaries) -> io::Result<BTreeSet<String>> {
    let text = read_text(binaries.root, "/etc/nsswitch.conf")?;
    let mut services = vec!["files", "dns", "compat", "nis"];
    for line in text.lines() {
        let without_comment = line.split('#').next().unwrap_or_default();
        if let Some((_database, sources)) = without_comment.split_once(':') {
            services.extend(sources.split_whitespace());
        }
    }
    Ok(services.into_iter().map(|service| format!("libnss_{service}.so.2")).collect())
}
