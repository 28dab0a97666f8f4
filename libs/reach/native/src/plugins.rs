//! The shared objects that a `dlopen` with an unknown argument may plausibly load.

use crate::library::Library;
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
    let (head, rest) = split_name(format).1.split_once('%').filter(|_| format.contains(".so"))?;
    let tails =
        rest.split('%').map(|part| part.split_once(|c: char| c.is_ascii_alphabetic()).map_or("", |(_, tail)| tail));
    (head.trim_start_matches("lib").len() > 2)
        .then(|| tails.fold(head.to_owned(), |pattern, tail| format!("{pattern}*{tail}")))
}

/// The image's shared objects, found once.
#[derive(Default)]
pub(crate) struct Plugins {
    /// Those outside the system's library directories.
    private: OnceLock<Vec<FileInfo>>,
    converters: OnceLock<BTreeSet<String>>,
}

impl Plugins {
    fn private(&self, library: &Library) -> &[FileInfo] {
        self.private.get_or_init(|| {
            let (root, system) = (library.root, library.search.system_directories());
            let is_private = |path: &String| {
                !system.iter().any(|directory| directory == parent(path)) && !parent(path).ends_with("/gconv")
            };
            let with_own_path = |path: String| Some(FileInfo { path: path.clone(), ..root.file(&path)? });
            root.shared_objects().into_iter().filter(is_private).filter_map(with_own_path).collect()
        })
    }

    pub fn converters(&self, library: &Library) -> &BTreeSet<String> {
        self.converters.get_or_init(|| {
            let directories = BTreeSet::from_iter(library.search.system_directories());
            directories
                .iter()
                .flat_map(|directory| expand_glob(library.root, &format!("{directory}/gconv/*.so")))
                .collect()
        })
    }

    /// Names and paths that `host` may load: those that its strings, the command line or the program's configuration
    /// give, and private shared objects that sit in its directories or link against it.
    pub fn plausible(&self, process: &Process, host: usize) -> io::Result<BTreeSet<String>> {
        let (library, module, path) = (process.library, process.module(host), &process.members[host].file.path);
        let own_stem = stem(split_name(path).1);
        // A library such as GModule or APR opens whatever its callers name.
        let callers = (0..process.members.len())
            .filter(|&member| member == 0 || member == host || process.members[member].needed.contains(&host));
        let mut words: BTreeSet<String> = callers
            .flat_map(|member| &process.module(member).words)
            .filter(|word| word.contains(['/', '.']))
            .cloned()
            .collect();
        let mut names: BTreeSet<String> =
            words.iter().filter(|word| is_shared_object(word) && !word.contains('%')).cloned().collect();
        let system = library.search.system_directories();
        for pattern in words.iter().filter_map(|word| name_pattern(word)) {
            names.extend(system.iter().flat_map(|directory| expand_glob(library.root, &join(directory, &pattern))));
        }
        let mut configuration: Vec<String> =
            module.words.iter().filter(|word| word.starts_with("/etc/") && word.ends_with("conf")).cloned().collect();
        let own = library.root.list("/etc").into_iter().filter(|name| own_stem.len() > 1 && stem(name) == own_stem);
        configuration.extend(own.flat_map(|name| walk(library.root, &join("/etc", &name), 3)));
        configuration
            .extend(process.program.arguments.iter().map(|argument| join(&process.program.working_dir, argument)));
        let mut texts = vec![process.program.arguments.join(" ")];
        for file in configuration.iter().take(MAX_CONFIG_FILES) {
            texts.push(read_text(library.root, file)?);
        }
        let lines = texts
            .iter()
            .flat_map(|text| text.lines())
            .filter(|line| line.contains(".so") && !line.trim_start().starts_with('#'));
        let tokens = lines.flat_map(|line| line.split(|c: char| !(c.is_ascii_alphanumeric() || "/._+-".contains(c))));
        names.extend(tokens.filter(|token| is_shared_object(token)).map(str::to_owned));
        words.retain(|word| word.starts_with('/'));
        words.extend(process.program.arguments.iter().filter(|argument| argument.starts_with('/')).cloned());

        let is_general = |directory: &String| {
            system.contains(directory)
                || ["/", "/usr", "/usr/local", "/usr/share", "/var", "/opt", "/etc"].contains(&&**directory)
        };
        let named = words.iter().map(|word| word.split_once('%').map_or(&**word, |(head, _)| parent(head)));
        let beside = (host == 0 || !system.iter().any(|directory| directory == parent(path))).then(|| parent(path));
        let directories = named.chain(beside).filter_map(|directory| library.root.directory(directory));
        let directories: BTreeSet<String> =
            directories.filter(|directory| !is_general(directory)).map(|directory| directory + "/").collect();
        let homes = HOMES.iter().filter(|(host, _)| *host == own_stem).map(|(_, home)| *home);
        let homes: Vec<&str> = homes.chain([own_stem]).filter(|home| home.len() > 1).collect();
        let file_names: BTreeSet<&str> = names.iter().map(|name| split_name(name).1).collect();
        let belongs = |file: &FileInfo| -> io::Result<bool> {
            let (directory, name) = split_name(&file.path);
            if directories.iter().any(|directory| file.path.starts_with(directory))
                || directory.split('/').any(|part| homes.contains(&stem(part)))
                || file_names.contains(name)
                || own_stem == "jvm"
            {
                return Ok(true);
            }
            let needs = library.needs(file)?;
            let is_defined = |key: &u64| module.exports.binary_search_by_key(key, |export| export.key).is_ok();
            // Half of a system links against OpenSSL, whose plug-ins have directories of their own.
            let links_against = own_stem != "crypto"
                && module.header.soname.as_ref().is_some_and(|soname| needs.header.needed.contains(soname));
            Ok(!needs.header.is_program && (links_against || needs.imports.iter().any(is_defined)))
        };
        let private = self.private(library);
        let verdicts: Vec<bool> = private.par_iter().map(belongs).collect::<io::Result<_>>()?;
        names.extend(private.iter().zip(verdicts).filter(|(_, belongs)| *belongs).map(|(file, _)| file.path.clone()));
        Ok(names)
    }
}

/// The modules that `nsswitch.conf` names, and those that glibc tries without it.
pub(crate) fn name_services(library: &Library) -> io::Result<BTreeSet<String>> {
    let text = read_text(library.root, "/etc/nsswitch.conf")?;
    let lines = text.lines().filter_map(|line| Some(line.split('#').next()?.split_once(':')?.1));
    let services = lines.flat_map(str::split_whitespace).chain(["files", "dns", "compat", "nis"]);
    Ok(services.map(|service| format!("libnss_{service}.so.2")).collect())
}
