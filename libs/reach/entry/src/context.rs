//! What a command inherits from the one that starts it.

use crate::rootfs::join;
use crate::value::{Choices, Value, Variables};
use proofline_schemas::reach::Launch;
use std::collections::BTreeSet;

/// What container runtimes set when the image does not.
pub const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// The part that a command plays in the container.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// It runs on the way to the main program.
    Helper,
    /// It may be the one that keeps running.
    Terminal,
}

/// What a process inherits.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Context {
    pub variables: Variables,
    pub directories: Choices,
    pub role: Role,
}

impl Context {
    pub fn new(launch: &Launch) -> Self {
        let pairs = launch.env.iter().filter_map(|pair| pair.split_once('='));
        let variables = std::iter::once(("PATH", DEFAULT_PATH))
            .chain(pairs)
            .map(|(name, value)| (name.to_owned(), Choices::from([Value::Default(value.to_owned())])))
            .collect();
        Self {
            variables,
            directories: Choices::from([Value::Fixed(join("/", &launch.working_dir))]),
            role: Role::Terminal,
        }
    }

    /// The entries of a list such as PATH, for each value that it may have.
    pub fn lists(&self, name: &str) -> Vec<Vec<String>> {
        let entries =
            |value: &Value| value.source().split([':', ' ']).filter(|e| !e.is_empty()).map(str::to_owned).collect();
        self.variables.get(name).into_iter().flatten().map(entries).collect()
    }

    /// The absolute paths that `path` may stand for.
    pub fn absolute(&self, path: &str) -> BTreeSet<String> {
        if path.starts_with('/') {
            return BTreeSet::from([path.to_owned()]);
        }
        self.directories.iter().filter_map(Value::text).map(|directory| join(directory, path)).collect()
    }

    /// Keeps each variable's text as a guess that decides no condition.
    pub fn unsettle(&mut self) {
        for values in self.variables.values_mut() {
            *values = values.iter().map(Value::unsettled).collect();
        }
    }

    pub fn change_directory(&mut self, to: &Value) {
        let moved = to.text().map(|path| self.absolute(path)).unwrap_or_default();
        self.directories = crate::value::bounded(moved.into_iter().map(|path| to.with(path)).collect());
        if self.directories.is_empty() {
            self.directories = crate::value::unknown(to.source());
        }
    }
}
