//! Loads a program's libraries in the order that the dynamic loader does.

use crate::library::{Analysis, Library};
use crate::module::{Format, Module};
use crate::search::expand;
use proofline_entry::{FileInfo, Program, join, parent, split_name};
use std::collections::HashMap;
use std::io;
use std::sync::Arc;

/// No process holds more files than this.
pub(crate) const MAX_MEMBERS: usize = 4096;

/// How a file came into a process, the surest way first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Arrival {
    AtStart,
    /// By a call that is on a proven path and names it.
    Opened,
    Maybe,
}

pub(crate) struct Member {
    pub file: FileInfo,
    pub analysis: Arc<Analysis>,
    pub arrival: Arrival,
    pub because: String,
    pub needed: Vec<usize>,
    /// What `$ORIGIN` stands for.
    origin: String,
    /// The member whose search path it inherits.
    opener: Option<usize>,
}

pub(crate) struct Process<'a> {
    pub library: &'a Library<'a>,
    pub program: &'a Program,
    /// The program first, then in the order of loading.
    pub members: Vec<Member>,
    pub loader: Option<usize>,
    /// Libraries that the program needs and the image lacks, each with the member that needs it.
    pub missing: Vec<(String, usize)>,
    by_name: HashMap<String, usize>,
    is_musl: bool,
}

impl<'a> Process<'a> {
    pub fn start(library: &'a Library<'a>, program: &'a Program) -> io::Result<Self> {
        let (members, missing, by_name) = Default::default();
        let mut process = Self { library, program, members, loader: None, missing, by_name, is_musl: false };
        process.add(&program.file.path, program.file.clone(), None, Arrival::AtStart, &program.because)?;
        let Some(loader) = process.module(0).header.loader.clone() else {
            process.load_needed(0)?;
            return Ok(process);
        };
        process.is_musl = loader.contains("musl");
        for name in program.preload.iter().chain(&library.search.preload) {
            process.open(name, 0, Arrival::AtStart, "preloaded")?;
        }
        process.load_needed(0)?;
        process.loader = process.open(&loader, 0, Arrival::AtStart, &format!("the loader of {}", program.file.path))?;
        process.missing.extend(process.loader.is_none().then_some((loader, 0)));
        Ok(process)
    }

    pub fn module(&self, member: usize) -> &Module {
        &self.members[member].analysis.module
    }

    pub fn is_full(&self) -> bool {
        self.members.len() >= MAX_MEMBERS
    }

    fn add(
        &mut self,
        found_at: &str,
        file: FileInfo,
        opener: Option<usize>,
        arrival: Arrival,
        because: &str,
    ) -> io::Result<usize> {
        if let Some(&known) = self.by_name.get(&file.path) {
            return Ok(known);
        }
        let (analysis, index) = (self.library.analysis(&file)?, self.members.len());
        self.by_name.insert(file.path.clone(), index);
        // Of two plug-ins that may never meet, each may bring its own library of the same name.
        if let Some(soname) = analysis.module.header.soname.as_ref().filter(|_| arrival == Arrival::AtStart) {
            self.by_name.entry(soname.clone()).or_insert(index);
        }
        let (origin, because) = (parent(found_at).to_owned(), because.to_owned());
        self.members.push(Member { file, analysis, arrival, because, needed: Vec::new(), origin, opener });
        Ok(index)
    }

    /// RPATH counts for all that is loaded below its file, and RUNPATH only for the file's own needs.
    fn directories(&self, member: usize) -> Vec<String> {
        let header = &self.module(member).header;
        let of = |member: usize, list: &[String]| -> Vec<String> {
            let entries = list.iter().flat_map(|entry| expand(entry, &self.members[member].origin, header.arch));
            entries.map(|entry| join(&self.program.working_dir, &entry)).collect()
        };
        let chain = || std::iter::successors(Some(member), |&member| self.members[member].opener);
        let inherited = chain().flat_map(|member| of(member, &self.module(member).header.rpath));
        let environment = of(0, &self.program.library_path);
        match header.format {
            Format::Elf if self.is_musl => environment
                .into_iter()
                .chain(chain().flat_map(|member| of(member, &self.module(member).header.runpath)))
                .chain(inherited)
                .collect(),
            Format::Elf => inherited
                .filter(|_| header.runpath.is_empty())
                .chain(environment)
                .chain(of(member, &header.runpath))
                .collect(),
            Format::Pe | Format::MachO => {
                inherited.chain([self.members[0].origin.clone(), self.program.working_dir.clone()]).collect()
            }
        }
    }

    /// The files that a name may lead to from one member.
    pub fn candidates(&self, name: &str, by: usize) -> Vec<(String, FileInfo)> {
        let header = &self.module(by).header;
        let directories = self.directories(by);
        let mut names = expand(name.trim_start_matches("@rpath/"), &self.members[by].origin, header.arch);
        if header.format == Format::Pe {
            let same =
                |entry: &String| entry.eq_ignore_ascii_case(name) || entry.eq_ignore_ascii_case(&format!("{name}.dll"));
            names.extend(directories.iter().flat_map(|directory| self.library.root.list(directory)).filter(same));
        }
        let place = |name: String| {
            if name.contains('/') && header.format == Format::Elf {
                join(&self.program.working_dir, &name)
            } else {
                name
            }
        };
        names
            .into_iter()
            .map(place)
            .flat_map(|name| self.library.search.candidates(&name, &directories, self.is_musl).take(4))
            .collect()
    }

    /// Loads one library, without those that it needs.
    fn open(&mut self, name: &str, by: usize, arrival: Arrival, because: &str) -> io::Result<Option<usize>> {
        if let Some(&known) = self.by_name.get(name) {
            return Ok(Some(known));
        }
        // musl's loader is also its C library, under all of that library's traditional names.
        let stem = name.strip_prefix("lib").and_then(|rest| rest.split_once('.')).map(|(stem, _)| stem);
        let is_libc = self.is_musl && matches!(stem, Some("c" | "pthread" | "rt" | "m" | "dl" | "util" | "xnet"));
        let name = self.module(0).header.loader.clone().filter(|_| is_libc).unwrap_or_else(|| name.to_owned());
        for (path, file) in self.candidates(&name, by) {
            let (analysis, own) = (self.library.analysis(&file)?, &self.module(0).header);
            let header = &analysis.module.header;
            let fits =
                analysis.fault.as_ref().map_or((header.format, header.arch) == (own.format, own.arch), |fault| {
                    fault.is_binary || arrival == Arrival::AtStart
                });
            if fits && !self.is_full() {
                return self.add(&path, file, Some(by), arrival, because).map(Some);
            }
        }
        Ok(None)
    }

    /// Loads, breadth first, what the members from `first` on need.
    fn load_needed(&mut self, first: usize) -> io::Result<()> {
        let mut member = first;
        while member < self.members.len() {
            let (analysis, arrival) = (self.members[member].analysis.clone(), self.members[member].arrival);
            let because = format!("needed by {}", self.members[member].file.path);
            for name in &analysis.module.header.needed {
                match self.open(name, member, arrival, &because)? {
                    Some(needed) => self.members[member].needed.push(needed),
                    None => self.missing.extend((arrival == Arrival::AtStart).then(|| (name.clone(), member))),
                }
            }
            member += 1;
        }
        Ok(())
    }

    /// Loads a library at run time, with all that it needs.
    pub fn open_late(&mut self, name: &str, by: usize, arrival: Arrival, because: &str) -> io::Result<Option<usize>> {
        let first = self.members.len();
        let opened = self.open(name, by, arrival, because)?;
        self.load_needed(first)?;
        let mut surer: Vec<usize> = opened.into_iter().collect();
        while let Some(member) = surer.pop().map(|member| &mut self.members[member]) {
            if arrival < member.arrival {
                member.arrival = arrival;
                surer.extend(&member.needed);
            }
        }
        Ok(opened)
    }

    /// Builds of a member for newer processors, which the loader prefers where the processor allows.
    pub fn variants(&self, member: usize) -> Vec<String> {
        let Member { origin, file, .. } = &self.members[member];
        let name = self.module(member).header.soname.as_deref().unwrap_or(split_name(&file.path).1);
        let directory = join(origin, "glibc-hwcaps");
        self.library.root.list(&directory).iter().map(|level| format!("{directory}/{level}/{name}")).collect()
    }
}
