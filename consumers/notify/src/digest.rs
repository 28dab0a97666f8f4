//! Gathers changes by vulnerability and package, so that one advisory in a thousand images is one line.

use crate::Endpoint;
use crate::baseline::Moved;
use proofline_follow::{Revision, Update};
use proofline_schemas::change::FindingChange;
use proofline_schemas::report::Verdict;
use proofline_schemas::{Digest, ScanId, Score};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::BTreeMap;

const LISTED: usize = 100;
const EXAMPLES: usize = 5;

/// What waits for the next digest, of one scan.
#[derive(Default, Serialize, Deserialize)]
pub struct Pending {
    now: Option<(Image, Verdict, Score)>,
    pub verdict_before: Option<Earlier>,
    pub findings: BTreeMap<String, Moved>,
}

/// A verdict, or none for an image that is new.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Earlier {
    verdict: Option<Verdict>,
}

impl From<Option<Verdict>> for Earlier {
    fn from(verdict: Option<Verdict>) -> Self {
        Self { verdict }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Image {
    image: String,
    tenant: String,
    scan_id: ScanId,
    revision: i32,
    proof_root: Digest,
}

impl Pending {
    pub fn about(self, update: &Update, Revision { scored, .. }: &Revision, image: &str) -> Self {
        let (image, tenant, scan_id) = (image.to_owned(), update.tenant.clone(), update.scan);
        let image = Image { image, tenant, scan_id, revision: scored.revision, proof_root: scored.proof_root };
        Self { now: Some((image, scored.verdict, scored.score)), ..self }
    }
}

/// The `data` of a digest. Each list has the worst first, and is cut to [`LISTED`].
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    image_count: usize,
    verdict_count: usize,
    finding_count: usize,
    verdicts: Vec<VerdictLine>,
    findings: Vec<FindingLine>,
}

#[derive(Serialize)]
struct VerdictLine {
    #[serde(flatten)]
    image: Image,
    from: Option<Verdict>,
    to: Verdict,
    score: Score,
}

/// The change is that of the image where it is largest, which is the first example.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct FindingLine {
    #[serde(flatten)]
    change: FindingChange,
    score: Score,
    image_count: usize,
    examples: Vec<Image>,
}

#[derive(Default)]
pub struct Builder {
    images: usize,
    verdicts: Vec<VerdictLine>,
    /// By vulnerability, package, and whether it got better.
    findings: BTreeMap<(String, String, bool), FindingLine>,
}

impl Builder {
    pub fn add(&mut self, Pending { now, verdict_before, findings }: Pending, endpoint: &Endpoint) {
        let Some((image, to, score)) = now else { return };
        let from = verdict_before.map(|earlier| earlier.verdict).filter(|from| from.unwrap_or(Verdict::Pass) != to);
        self.verdicts.extend(from.map(|from| VerdictLine { image: image.clone(), from, to, score }));
        let changes: Vec<_> = findings.values().filter_map(|moved| moved.describe(endpoint)).collect();
        self.images += usize::from(from.is_some() || !changes.is_empty());
        for (change, score) in changes {
            let key = (change.id.clone(), change.package.clone(), change.delta < Score::ZERO);
            let fresh = || FindingLine { change: change.clone(), score, image_count: 0, examples: Vec::new() };
            let line = self.findings.entry(key).or_insert_with(fresh);
            line.image_count += 1;
            let size = |change: &FindingChange| change.delta.max(-change.delta);
            if size(&change) > size(&line.change) {
                (line.change, line.score) = (change, score);
                line.examples.insert(0, image.clone());
            } else {
                line.examples.push(image.clone());
            }
            line.examples.truncate(EXAMPLES);
        }
    }

    /// `None` if everything has moved back.
    pub fn finish(self) -> Option<Summary> {
        let (mut verdicts, mut findings) = (self.verdicts, Vec::from_iter(self.findings.into_values()));
        let (verdict_count, finding_count) = (verdicts.len(), findings.len());
        verdicts.sort_by_key(|line| Reverse((line.to, line.score)));
        findings.sort_by_key(|line| Reverse((line.change.delta >= Score::ZERO, line.score, line.image_count)));
        verdicts.truncate(LISTED);
        findings.truncate(LISTED);
        (self.images > 0).then_some(Summary {
            image_count: self.images,
            verdict_count,
            finding_count,
            verdicts,
            findings,
        })
    }
}

impl Summary {
    pub fn sample() -> Self {
        let image = Image { image: "example/test-message:1".into(), revision: 2, ..Image::default() };
        let (score, from) = (Score::hundredths(62), Some(Verdict::Pass));
        let change = FindingChange {
            id: "SAMPLE-0001".into(),
            package: "libexample".into(),
            message: "this is a test, and describes no real flaw".into(),
            delta: Score::hundredths(15),
            proof_before: None,
            proof_after: None,
        };
        Self {
            image_count: 1,
            verdict_count: 1,
            finding_count: 1,
            findings: vec![FindingLine { change, score, image_count: 1, examples: vec![image.clone()] }],
            verdicts: vec![VerdictLine { image, from, to: Verdict::Warn, score }],
        }
    }
}
