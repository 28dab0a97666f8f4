//! A score's breakdown, one node to a line.

use super::table::Table;
use proofline_schemas::proof::{NodeKind, ProofNode};

const SHOWN_EVIDENCE: usize = 4;
const HASH_DIGITS: usize = 64;
const SHOWN_DIGITS: usize = 12;

pub fn breakdown(nodes: &[ProofNode]) -> String {
    let mut table = Table::new(["NODE", "DELTA", "TOTAL", "RULE", "EVIDENCE"]);
    for node in nodes {
        let mut evidence: Vec<_> =
            node.evidence_refs.iter().take(SHOWN_EVIDENCE).map(|text| shorten_hash(text)).collect();
        if node.evidence_refs.len() > SHOWN_EVIDENCE {
            evidence.push(format!("and {} more", node.evidence_refs.len() - SHOWN_EVIDENCE));
        }
        let delta = if node.kind == NodeKind::Delta { format!("{:+.6}", node.delta) } else { String::new() };
        let total = if node.kind == NodeKind::Input { String::new() } else { format!("{:.6}", node.total) };
        table.row([&shorten_hash(&node.id), &delta, &total, &node.rule_id, &evidence.join(", ")]);
    }
    table.to_string()
}

/// Cuts a hash at the end of a text short. The JSON has it whole.
fn shorten_hash(text: &str) -> String {
    let digits = text.bytes().rev().take_while(u8::is_ascii_hexdigit).count();
    if digits != HASH_DIGITS {
        return text.to_owned();
    }
    text[..text.len() - HASH_DIGITS + SHOWN_DIGITS].to_owned()
}
