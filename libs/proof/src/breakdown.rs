//! The breakdown of a score: inputs, then steps whose deltas add up to it.
//!
//! ```
//! use proofline_proof::breakdown::Breakdown;
//! use proofline_schemas::{Score, proof::Stamp};
//!
//! let mut breakdown = Breakdown::new("score", Stamp::default());
//! breakdown.input("in:facts", "inputs.v1", vec![]);
//! breakdown.delta("d:big", "example.v1", Score::hundredths(120), vec![]);
//! let closed = breakdown.close("example.v1", vec![]);
//! assert_eq!(closed.total, Score::ONE);
//! assert_eq!(closed.nodes[2].delta, Score::hundredths(-20));
//! ```

use crate::canonical;
use proofline_schemas::proof::{NodeKind, ProofNode, Stamp};
use proofline_schemas::{BlobHash, Digest, Score, Seed, Timestamp};
use serde::Serialize;

/// A node less its hash. The fields are in canonical order, which saves sorting them.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Hashed<'a> {
    actor: &'a str,
    delta: Score,
    evidence_refs: &'a [String],
    id: &'a str,
    kind: NodeKind,
    parent_ids: &'a [String],
    rule_id: &'a str,
    seed: Seed,
    total: Score,
    ts_utc: Timestamp,
}

pub fn node_hash(node: &ProofNode) -> Digest {
    let ProofNode { id, kind, rule_id, parent_ids, evidence_refs, delta, total, actor, ts_utc, seed, node_hash: _ } =
        node;
    canonical::digest(&Hashed {
        actor,
        delta: *delta,
        evidence_refs,
        id,
        kind: *kind,
        parent_ids,
        rule_id,
        seed: *seed,
        total: *total,
        ts_utc: *ts_utc,
    })
}

pub fn root(nodes: &[ProofNode]) -> Digest {
    canonical::digest(&nodes.iter().map(|node| node.node_hash).collect::<Vec<_>>())
}

/// The same node with another time and seed.
pub fn restamped(node: &ProofNode, stamp: Stamp) -> ProofNode {
    let node = ProofNode { ts_utc: stamp.time, seed: stamp.seed, ..node.clone() };
    ProofNode { node_hash: node_hash(&node), ..node }
}

/// An Input node on its own: what a stage claims.
pub fn input_node(actor: &str, stamp: Stamp, id: &str, rule: &str, evidence: Vec<String>) -> ProofNode {
    Breakdown::new(actor, stamp).node(NodeKind::Input, id, rule, Score::ZERO, evidence)
}

/// The uncertainty stage's node. It stands outside that stage because scoring and replay derive it again.
pub fn assessment_node(stamp: Stamp, assessment: BlobHash) -> ProofNode {
    input_node("uncertainty", stamp, "in:assessment", "uncertainty.v1", vec![format!("assessment:{assessment}")])
}

pub struct Breakdown<'a> {
    actor: &'a str,
    stamp: Stamp,
    nodes: Vec<ProofNode>,
    /// The parents of the next step: the last step, and the inputs since.
    frontier: Vec<String>,
    total: Score,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ClosedBreakdown {
    pub nodes: Vec<ProofNode>,
    pub total: Score,
    pub root: Digest,
}

impl<'a> Breakdown<'a> {
    pub fn new(actor: &'a str, stamp: Stamp) -> Self {
        Self { actor, stamp, nodes: Vec::new(), frontier: Vec::new(), total: Score::ZERO }
    }

    pub fn total(&self) -> Score {
        self.total
    }

    /// Adds a node that an earlier stage made.
    pub fn cite(&mut self, node: ProofNode) {
        self.frontier.push(node.id.clone());
        self.nodes.push(node);
    }

    pub fn input(&mut self, id: &str, rule: &str, evidence: Vec<String>) {
        self.cite(input_node(self.actor, self.stamp, id, rule, evidence));
    }

    pub fn transform(&mut self, id: &str, rule: &str, evidence: Vec<String>) {
        self.step(NodeKind::Transform, id, rule, Score::ZERO, evidence);
    }

    pub fn delta(&mut self, id: &str, rule: &str, delta: Score, evidence: Vec<String>) {
        self.step(NodeKind::Delta, id, rule, delta, evidence);
    }

    /// Clamps to 0..1, as a Delta of its own, and adds the Score node.
    pub fn close(mut self, rule: &str, evidence: Vec<String>) -> ClosedBreakdown {
        let excess = self.total.clamp_unit() - self.total;
        if excess != Score::ZERO {
            self.delta("d:clamp", "score.clamp.v1", excess, vec!["range:0..1".into()]);
        }
        self.step(NodeKind::Score, "score", rule, Score::ZERO, evidence);
        ClosedBreakdown { root: root(&self.nodes), total: self.total, nodes: self.nodes }
    }

    fn step(&mut self, kind: NodeKind, id: &str, rule: &str, delta: Score, evidence: Vec<String>) {
        self.total = self.total + delta;
        let node = self.node(kind, id, rule, delta, evidence);
        self.cite(node);
    }

    fn node(&mut self, kind: NodeKind, id: &str, rule: &str, delta: Score, evidence: Vec<String>) -> ProofNode {
        let node = ProofNode {
            id: id.to_owned(),
            kind,
            rule_id: rule.to_owned(),
            parent_ids: std::mem::take(&mut self.frontier),
            evidence_refs: evidence,
            delta,
            total: self.total,
            actor: self.actor.to_owned(),
            ts_utc: self.stamp.time,
            seed: self.stamp.seed,
            node_hash: Digest::default(),
        };
        ProofNode { node_hash: node_hash(&node), ..node }
    }
}

/// A place where a recomputation departs from the record.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, serde::Deserialize, schemars::JsonSchema)]
pub struct Mismatch {
    pub ledger: String,
    pub node: String,
    pub field: String,
    pub expected: String,
    pub actual: String,
}

impl Mismatch {
    /// `node` is empty for a fault in the whole of a breakdown or a file.
    pub fn new(breakdown: &str, node: &str, field: &str, expected: impl ToString, actual: impl ToString) -> Self {
        Self {
            ledger: breakdown.into(),
            node: node.into(),
            field: field.into(),
            expected: expected.to_string(),
            actual: actual.to_string(),
        }
    }
}

impl std::error::Error for Mismatch {}

impl std::fmt::Display for Mismatch {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { ledger, node, field, expected, actual } = self;
        let node = if node.is_empty() { String::new() } else { format!(" node {node},") };
        write!(f, "{ledger},{node} {field}: expected {expected}, found {actual}")
    }
}

/// The first node in which two breakdowns differ, and the first field of it that does.
pub fn first_difference(breakdown: &str, recorded: &[ProofNode], recomputed: &[ProofNode]) -> Option<Mismatch> {
    let index = (0..recorded.len().max(recomputed.len())).find(|&at| recorded.get(at) != recomputed.get(at))?;
    match (recorded.get(index), recomputed.get(index)) {
        (Some(recorded), Some(recomputed)) => first_different_field(breakdown, recorded, recomputed),
        (Some(lost), None) => Some(Mismatch::new(breakdown, &lost.id, "id", &lost.id, "no node")),
        (None, Some(added)) => Some(Mismatch::new(breakdown, &added.id, "id", "no node", &added.id)),
        (None, None) => None,
    }
}

fn first_different_field(breakdown: &str, recorded: &ProofNode, recomputed: &ProofNode) -> Option<Mismatch> {
    for ((field, expected), (_, actual)) in std::iter::zip(fields(recorded), fields(recomputed)) {
        if expected != actual {
            return Some(Mismatch::new(breakdown, &recorded.id, field, expected, actual));
        }
    }
    None
}

fn fields(node: &ProofNode) -> [(&'static str, String); 11] {
    [
        ("id", node.id.clone()),
        ("kind", node.kind.to_string()),
        ("ruleId", node.rule_id.clone()),
        ("delta", node.delta.to_string()),
        ("total", node.total.to_string()),
        ("evidenceRefs", format!("{:?}", node.evidence_refs)),
        ("parentIds", format!("{:?}", node.parent_ids)),
        ("actor", node.actor.clone()),
        ("tsUtc", node.ts_utc.to_string()),
        ("seed", node.seed.to_string()),
        ("nodeHash", node.node_hash.to_string()),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn breakdown(delta: i64) -> ClosedBreakdown {
        let mut breakdown = Breakdown::new("score", Stamp::default());
        breakdown.input("in:a", "inputs.v1", vec!["fact:1".into()]);
        breakdown.input("in:b", "inputs.v1", vec![]);
        breakdown.delta("d:x", "x.v1", Score::hundredths(delta), vec![]);
        breakdown.close("final.v1", vec![])
    }

    #[test]
    fn a_node_hash_covers_every_other_field() {
        for node in breakdown(30).nodes {
            let mut value = serde_json::to_value(&node).unwrap();
            value.as_object_mut().unwrap().remove("nodeHash");
            assert_eq!(node.node_hash, Digest::of(&serde_json_canonicalizer::to_vec(&value).unwrap()));
        }
    }

    #[test]
    fn a_step_has_the_inputs_before_it_as_parents() {
        let parents: Vec<_> = breakdown(30).nodes.into_iter().map(|node| node.parent_ids.join(" ")).collect();
        assert_eq!(parents, ["", "", "in:a in:b", "d:x"]);
    }

    #[test]
    fn a_difference_names_its_node_and_both_values() {
        assert_eq!(first_difference("image", &breakdown(30).nodes, &breakdown(30).nodes), None);
        let changed = first_difference("image", &breakdown(30).nodes, &breakdown(31).nodes).unwrap();
        assert_eq!(changed.to_string(), "image, node d:x, delta: expected 0.3, found 0.31");
        let cut = first_difference("image", &breakdown(30).nodes, &breakdown(30).nodes[..3]).unwrap();
        assert_eq!(cut.to_string(), "image, node score, id: expected score, found no node");
    }
}
