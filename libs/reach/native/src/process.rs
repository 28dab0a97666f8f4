//! Loads a program's libraries in the order that the dynamic loader does.

use crate::binaries::{Analysis, Binaries};
use crate::format::Format;
use crate::module::Module;
use crate::search::{Candidate, Libc, expand};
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

/// A binary that is loaded into a process.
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

/// A library that the image lacks.
pub(crate) struct MissingLibrary {
    pub name: String,
    pub needed_by: usize,
}

pub(crate) struct Process<'a> {
    pub binaries: &'a Binaries<'a>,
    pub program: &'a Program,
    /// The program first, then in the order of loading.
    pub members: Vec<Member>,
    pub loader: Option<usize>,
    /// The libraries that are needed at start and were not found.
    pub missing: Vec<MissingLibrary>,
    by_name: HashMap<String, usize>,
    libc: Libc,
}

impl<'a> Process<'a> {
    pub fn start(binaries: &'a Binaries<'a>, program: &'a Program) -> io::Result<Self> {
        let mut process = Self {
            binaries,
            program,
            members: Vec::new(),
            loader: None,
            missing: Vec::new(),
            by_name: HashMap::new(),
            libc: Libc::Glibc,
        };
        process.add(&program.file.path, program.file.clone(), None, Arrival::AtStart, &program.because)?;
        let Some(loader) = process.module(0).header.loader.clone() else {
            process.load_needed(0)?;
            return Ok(process);
        };
        if loader.contains("musl") {
            process.libc = Libc::Musl;
        }
        for name in program.preload.iter().chain(&binaries.search.preload) {
            process.open(name, 0, Arrival::AtStart, "preloaded")?;
        }
        process.load_needed(0)?;
        process.loader = process.open(&loader, 0, Arrival::AtStart, &format!("the loader of {}", program.file.path))?;
        if process.loader.is_none() {
            process.missing.push(MissingLibrary { name: loader, needed_by: 0 });
        }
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
        let analysis = self.binaries.analysis(&file)?;
        let index = self.members.len();
        self.by_name.insert(file.path.clone(), index);
        // Of two plug-ins that may never meet, each may bring its own library of the same name.
        if let Some(soname) = &analysis.module.header.soname
            && arrival == Arrival::AtStart
        {
            self.by_name.entry(soname.clone()).or_insert(index);
        }
        let origin = parent(found_at).to_owned();
        let because = because.to_owned();
        self.members.push(Member { file, analysis, arrival, because, needed: Vec::new(), origin, opener });
        Ok(index)
    }

    /// RPATH counts for all that is loaded below its file, and RUNPATH only for the file's own needs.
    fn directories(&self, member: usize) -> Vec<String> {
        let header = &self.module(member).header;
        let expanded = |member: usize, list: &[String]| -> Vec<String> {
            let entries = list.iter().flat_map(|entry| expand(entry, &self.members[member].origin, header.arch));
            entries.map(|entry| join(&self.program.working_dir, &entry)).collect()
        };
        let openers = || std::iter::successors(Some(member), |&member| self.members[member].opener);
        let rpaths = openers().flat_map(|member| expanded(member, &self.module(member).header.rpath));
        let ld_library_path = expanded(0, &self.program.library_path);
        let mut directories = Vec::new();
        match (header.format, self.libc) {
            (Format::Elf, Libc::Musl) => {
                directories.extend(ld_library_path);
                directories.extend(openers().flat_map(|member| expanded(member, &self.module(member).header.runpath)));
                directories.extend(rpaths);
            }
            (Format::Elf, Libc::Glibc) => {
                if header.runpath.is_empty() {
                    directories.extend(rpaths);
                }
                directories.extend(ld_library_path);
                directories.extend(expanded(member, &header.runpath));
            }
            (Format::Pe | Format::MachO, _) => {
                directories.extend(rpaths);
                directories.push(self.members[0].origin.clone());
                directories.push(self.program.working_dir.clone());
            }
        }
        directories
    }

    /// The files that a name may lead to from one member.
    pub fn candidates(&self, name: &str, by: usize) -> Vec<Candidate> {
        let header = &self.module(by).header;
        let directories = self.directories(by);
        let mut names = expand(name.trim_start_matches("@rpath/"), &self.members[by].origin, header.arch);
        if header.format == Format::Pe {
            let same =
                |entry: &String| entry.eq_ignore_ascii_case(name) || entry.eq_ignore_ascii_case(&format!("{name}.dll"));
            names.extend(directories.iter().flat_map(|directory| self.binaries.root.list(directory)).filter(same));
        }
        let mut candidates = Vec::new();
        for mut name in names {
            if name.contains('/') && header.format == Format::Elf {
                name = join(&self.program.working_dir, &name);
            }
            candidates.extend(self.binaries.search.candidates(&name, &directories, self.libc).take(4));
        }
        candidates
    }

    /// Loads one library, without those that it needs.
    fn open(&mut self, name: &str, by: usize, arrival: Arrival, because: &str) -> io::Result<Option<usize>> {
        if let Some(&known) = self.by_name.get(name) {
            return Ok(Some(known));
        }
        // musl's loader is also its C library, under all of that library's traditional names.
        let stem = name.strip_prefix("lib").and_then(|rest| rest.split_once('.')).map(|(stem, _)| stem);
        let is_musl_itself =
            self.libc == Libc::Musl && matches!(stem, Some("c" | "pthread" | "rt" | "m" | "dl" | "util" | "xnet"));
        let name = match &self.module(0).header.loader {
            Some(loader) if is_musl_itself => loader,
            _ => name,
        };
        for Candidate { found_at, file } in self.candidates(name, by) {
            let analysis = self.binaries.analysis(&file)?;
            let header = &analysis.module.header;
            let program = &self.module(0).header;
            let fits = match &analysis.fault {
                Some(fault) => fault.is_binary || arrival == Arrival::AtStart,
                None => header.format == program.format && header.arch == program.arch,
            };
            if fits && !self.is_full() {
                return self.add(&found_at, file, Some(by), arrival, because).map(Some);
            }
        }
        Ok(None)
    }

    /// Loads, breadth first, what the members from `first` on need.
    fn load_needed(&mut self, first: usize) -> io::Result<()> {
        let mut member = first;
        while member < self.members.len() {
            let analysis = self.members[member].analysis.clone();
            let arrival = self.members[member].arrival;
            let because = format!("needed by {}", self.members[member].file.path);
            for name in &analysis.module.header.needed {
                match self.open(name, member, arrival, &because)? {
                    Some(needed) => self.members[member].needed.push(needed),
                    None if arrival == Arrival::AtStart => {
                        self.missing.push(MissingLibrary { name: name.clone(), needed_by: member });
                    }
                    None => {}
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
        while let Some(index) = surer.pop() {
            let member = &mut self.members[index];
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
        self.binaries.root.list(&directory).iter().map(|level| format!("{directory}/{level}/{name}")).collect()
    }
}
