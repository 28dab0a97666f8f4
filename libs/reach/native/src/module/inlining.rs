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

/// The second halves of the pairs that start with `first`.
fn paired<T: Copy + Ord, U: Copy>(sorted: &[(T, U)], first: T) -> impl ExactSizeIterator<Item = U> + Clone {
    let pairs = &sorted[sorted.partition_point(|pair| pair.0 < first)..];
    pairs[..pairs.partition_point(|pair| pair.0 == first)].iter().map(|pair| pair.1)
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

/// `strings` pairs each function with the addresses of the strings that it uses.
pub(super) fn hosts(
    layout: &Layout,
    module: &Module,
    mut strings: Vec<(u32, u64)>,
    described: &[u64],
) -> Vec<PossibleInlining> {
    let functions = &module.functions;
    let is_guard = |node: u32| {
        module.import(node).map(|import| &*import.name).or(functions.name(node)) == Some("__stack_chk_fail")
    };
    let mut calls = Vec::new();
    for function in 0..module.data_node() {
        let edges =
            module.edges_of(function).iter().filter(|edge| matches!(edge.kind, EdgeKind::Call | EdgeKind::TailCall));
        calls.extend(edges.map(|edge| (function, edge.to)));
    }
    calls.sort_unstable();
    strings.sort_unstable();
    strings.dedup();
    let mut callers: Vec<_> = calls.iter().map(|&(function, callee)| (callee, function)).collect();
    let mut users: Vec<_> = strings.iter().map(|&(function, string)| (string, function)).collect();
    // One number is compared with no branch.
    callers.sort_unstable_by_key(|&(callee, function)| u64::from(callee) << 32 | u64::from(function));
    users.sort_unstable();
    let mut settled: HashSet<u32> = described.iter().filter_map(|&address| functions.at(address)).collect();
    // A library that calls its own export through the loader has left it open to interposition, and so not inlined it.
    let own = module.imports.iter().filter(|import| import.defined);
    settled.extend(
        own.flat_map(|import| module.exported(&import.name, super::key(&import.name))).map(|export| export.node),
    );
    let mut hosts = Vec::new();
    for function in (0..module.data_node()).filter(|function| !settled.contains(function)) {
        let range = functions.range(function);
        let sharers =
            paired(&strings, function).map(|string| paired(&users, string)).filter(|users| users.len() <= MAX_SHARERS);
        let mut found: Vec<u32> = sharers.flatten().collect();
        if layout.memory.range(range.clone()).is_some_and(is_unoptimised) {
            continue;
        }
        // Calls are weaker evidence than strings, and say nothing of a function that is called in the ordinary way.
        if found.is_empty() && paired(&callers, function).len() == 0 {
            let callees: Vec<u32> = paired(&calls, function).filter(|&callee| !is_guard(callee)).collect();
            match callees.iter().map(|&callee| paired(&callers, callee)).min_by_key(ExactSizeIterator::len) {
                Some(candidates) => {
                    let is_copy =
                        |host: &u32| callees.iter().all(|&callee| calls.binary_search(&(*host, callee)).is_ok());
                    found.extend(candidates.filter(is_copy).take(MAX_SHARERS + 2));
                }
                None => found.extend(module.header.is_program.then_some(ANY_HOST)),
            }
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
