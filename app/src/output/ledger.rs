//! A ledger, one node to a line.

use super::table::Table;
use proofline_schemas::proof::{NodeKind, ProofNode};

const SHOWN_EVIDENCE: usize = 4;

pub fn render(nodes: &[ProofNode]) -> String {
    let mut table = Table::new(["NODE", "DELTA", "TOTAL", "RULE", "EVIDENCE"]);
    for node in nodes {
        let mut evidence: Vec<_> =
            node.evidence_refs.iter().take(SHOWN_EVIDENCE).map(|text| shorten_hashes(text)).collect();
        evidence.extend(
            node.evidence_refs
                .len()
                .checked_sub(SHOWN_EVIDENCE)
                .filter(|&more| more > 0)
                .map(|more| format!("and {more} more")),
        );
        let delta = if node.kind == NodeKind::Delta { format!("{:+.6}", node.delta) } else { String::new() };
        let total = if node.kind == NodeKind::Input { String::new() } else { format!("{:.6}", node.total) };
        table.row([&shorten_hashes(&node.id), &delta, &total, &node.rule_id, &evidence.join(", ")]);
    }
    table.to_string()
}

/// Cuts a hash at the end of a text to twelve digits. The JSON has it whole.
fn shorten_hashes(text: &str) -> String {
    let digits = text.bytes().rev().take_while(u8::is_ascii_hexdigit).count();
    text[..text.len() - if digits == 64 { 52 } else { 0 }].to_owned()
}
