//! Finds the files that a command's name may stand for.

use crate::context::Context;
use crate::rootfs::{FileInfo, join};
use crate::tracer::Tracer;

/// Which files a search on PATH accepts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Search {
    Executables,
    AnyFile,
}

/// A file that a command name stands for.
#[derive(PartialEq)]
pub(crate) struct Found {
    /// The path that it is called by, which may lead through links.
    pub called: String,
    pub file: FileInfo,
}

pub(crate) fn is_executable(file: &FileInfo) -> bool {
    file.mode & 0o111 != 0
}

impl Tracer<'_> {
    /// Each file that a command name may stand for.
    pub fn find(&self, name: &str, context: &Context, search: Search) -> Vec<Found> {
        let file = |called: String| {
            let file = self.root.file(&called)?;
            Some(Found { called, file })
        };
        if name.contains('/') {
            return context.absolute(name).into_iter().filter_map(file).collect();
        }
        let first_in = |directories: Vec<String>| {
            let paths = directories.into_iter().flat_map(|directory| context.absolute(&join(&directory, name)));
            paths.filter_map(file).find(|found| search == Search::AnyFile || is_executable(&found.file))
        };
        let mut found: Vec<_> = context.lists("PATH").into_iter().filter_map(first_in).collect();
        found.dedup();
        found
    }
}
