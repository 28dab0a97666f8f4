//! Signs that a function was also inlined, for files with no debug information to say so.
//!
//! A compiler may copy a function into its callers and still emit the original, which is then dead although its
//! code runs. A copy keeps the original's strings and calls, so a live function that has them keeps it in doubt.

use super::{Module, PossibleInlining};
use crate::format::Layout;
use proofline_callgraph::EdgeKind;
use std::collections::HashSet;

/// Stands for every function of the file.
pub(crate) const ANY_HOST: u32 = u32::MAX;
/// A string with more users than this marks none of them, and a function with more hosts has any.
const MAX_SHARERS: usize = 8;

/// A function refers to the string at an address.
#[derive(Clone, Copy)]
pub(super) struct StringUse {
    pub function: u32,
    pub address: u64,
}

/// A relation as sorted pairs, which takes far less memory than a set for each key.
struct MultiMap<K, V> {
    pairs: Vec<(K, V)>,
}

impl<K: Copy + Ord + Into<u64>, V: Copy + Ord + Into<u64>> MultiMap<K, V> {
    fn new(mut pairs: Vec<(K, V)>) -> Self {
        // One number is compared with no branch.
        pairs.sort_unstable_by_key(|&(key, value)| u128::from(key.into()) << 64 | u128::from(value.into()));
        pairs.dedup();
        Self { pairs }
    }

    fn inverted(&self) -> MultiMap<V, K> {
        MultiMap::new(self.pairs.iter().map(|&(key, value)| (value, key)).collect())
    }

    fn get(&self, wanted: K) -> impl ExactSizeIterator<Item = V> + use<'_, K, V> {
        let rest = &self.pairs[self.pairs.partition_point(|&(key, _)| key < wanted)..];
        rest[..rest.partition_point(|&(key, _)| key == wanted)].iter().map(|&(_, value)| value)
    }

    fn contains(&self, key: K, value: V) -> bool {
        self.pairs.binary_search(&(key, value)).is_ok()
    }
}

/// Code built with no optimisation sets up a frame, and at once stores its first argument there.
fn is_unoptimised(code: &[u8]) -> bool {
    let code = code.strip_prefix(b"\xf3\x0f\x1e\xfa").unwrap_or(code);
    let Some(body) = code.strip_prefix(b"\x55\x48\x89\xe5") else { return false };
    let body = match body {
        [0x48, 0x83, 0xec | 0xc4, _, rest @ ..] | [0x48, 0x81, 0xec, _, _, _, _, rest @ ..] => rest,
        _ => body,
    };
    let stores_argument = matches!(body, [0x48, 0x89, 0x7d | 0xbd, ..] | [0x89, 0x7d | 0xbd, ..]);
    stores_argument || code.ends_with(b"\x90\x5d\xc3") || code.ends_with(b"\x90\xc9\xc3")
}

/// The functions that are known to have no copy which lacks a name.
fn settled_functions(module: &Module, described: &[u64]) -> HashSet<u32> {
    let mut settled: HashSet<u32> = described.iter().filter_map(|&address| module.functions.at(address)).collect();
    // A library that calls its own export through the loader has left it open to interposition, and so not inlined it.
    for import in module.imports.iter().filter(|import| import.defined) {
        settled.extend(module.exported(&import.name, super::key(&import.name)).map(|export| export.node));
    }
    settled
}

struct Calls {
    callees: MultiMap<u32, u32>,
    callers: MultiMap<u32, u32>,
}

impl Calls {
    fn of(module: &Module) -> Self {
        let mut pairs = Vec::new();
        for function in 0..module.data_node() {
            for edge in module.edges_of(function) {
                if matches!(edge.kind, EdgeKind::Call | EdgeKind::TailCall) {
                    pairs.push((function, edge.to));
                }
            }
        }
        let callees = MultiMap::new(pairs);
        Self { callers: callees.inverted(), callees }
    }

    /// The functions that make every call that this one makes. One of a program that makes none may be anywhere.
    fn possible_hosts(&self, module: &Module, function: u32) -> Vec<u32> {
        let is_stack_guard = |node: u32| {
            module.import(node).map(|import| &*import.name).or(module.functions.name(node)) == Some("__stack_chk_fail")
        };
        let callees: Vec<u32> = self.callees.get(function).filter(|&callee| !is_stack_guard(callee)).collect();
        let fewest_callers = callees.iter().map(|&callee| self.callers.get(callee)).min_by_key(ExactSizeIterator::len);
        match fewest_callers {
            Some(candidates) => {
                let makes_every_call = |&host: &u32| callees.iter().all(|&callee| self.callees.contains(host, callee));
                candidates.filter(makes_every_call).take(MAX_SHARERS + 2).collect()
            }
            None if module.header.is_program => vec![ANY_HOST],
            None => Vec::new(),
        }
    }
}

/// `described` holds the starts of the functions whose inlined copies debug information lists.
pub(super) fn hosts(
    layout: &Layout,
    module: &Module,
    strings: Vec<StringUse>,
    described: &[u64],
) -> Vec<PossibleInlining> {
    let calls = Calls::of(module);
    let strings = MultiMap::new(strings.into_iter().map(|used| (used.function, used.address)).collect());
    let users = strings.inverted();
    let settled = settled_functions(module, described);
    let mut hosts = Vec::new();
    for function in (0..module.data_node()).filter(|function| !settled.contains(function)) {
        if layout.memory.range(module.functions.range(function)).is_some_and(is_unoptimised) {
            continue;
        }
        let sharers = strings.get(function).map(|string| users.get(string)).filter(|users| users.len() <= MAX_SHARERS);
        let mut found: Vec<u32> = sharers.flatten().collect();
        // Calls are weaker evidence than strings, and say nothing of a function that is called in the ordinary way.
        if found.is_empty() && calls.callers.get(function).len() == 0 {
            found = calls.possible_hosts(module, function);
        }
        found.retain(|&host| host != function);
        found.sort_unstable();
        found.dedup();
        if found.len() > MAX_SHARERS {
            found = vec![ANY_HOST];
        }
        hosts.extend(found.into_iter().map(|host| PossibleInlining { function, host }));
    }
    hosts
}
