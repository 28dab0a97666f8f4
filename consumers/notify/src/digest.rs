//! Gathers changes by vulnerability and package, so that one advisory in a thousand images is one line.

use crate::Endpoint;
use crate::baseline::{DescribedChange, Moved};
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
    /// The image at its latest revision. It is stored as a JSON array.
    now: Option<(Image, Verdict, Score)>,
    pub verdict_before: Option<EarlierVerdict>,
    pub findings: BTreeMap<String, Moved>,
}

/// A verdict, or none for an image that is new.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct EarlierVerdict {
    verdict: Option<Verdict>,
}

impl From<Option<Verdict>> for EarlierVerdict {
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
        let image = Image {
            image: image.to_owned(),
            tenant: update.tenant.clone(),
            scan_id: update.scan,
            revision: scored.revision,
            proof_root: scored.proof_root,
        };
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

/// Changes with the same key share a line.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct LineKey {
    vulnerability: String,
    package: String,
    got_better: bool,
}

#[derive(Default)]
pub struct Builder {
    images: usize,
    verdicts: Vec<VerdictLine>,
    findings: BTreeMap<LineKey, FindingLine>,
}

impl Builder {
    pub fn add(&mut self, Pending { now, verdict_before, findings }: Pending, endpoint: &Endpoint) {
        let Some((image, to, score)) = now else { return };
        let mut has_news = false;
        if let Some(EarlierVerdict { verdict: from }) = verdict_before
            && from.unwrap_or(Verdict::Pass) != to
        {
            self.verdicts.push(VerdictLine { image: image.clone(), from, to, score });
            has_news = true;
        }
        for described in findings.values().filter_map(|moved| moved.describe(endpoint)) {
            self.add_finding(&image, described);
            has_news = true;
        }
        if has_news {
            self.images += 1;
        }
    }

    fn add_finding(&mut self, image: &Image, DescribedChange { change, score }: DescribedChange) {
        let key = LineKey {
            vulnerability: change.id.clone(),
            package: change.package.clone(),
            got_better: change.delta < Score::ZERO,
        };
        let new_line = || FindingLine { change: change.clone(), score, image_count: 0, examples: Vec::new() };
        let line = self.findings.entry(key).or_insert_with(new_line);
        line.image_count += 1;
        let size = |change: &FindingChange| change.delta.max(-change.delta);
        if size(&change) > size(&line.change) {
            line.change = change;
            line.score = score;
            line.examples.insert(0, image.clone());
        } else {
            line.examples.push(image.clone());
        }
        line.examples.truncate(EXAMPLES);
    }

    /// `None` if everything has moved back.
    pub fn finish(self) -> Option<Summary> {
        if self.images == 0 {
            return None;
        }
        let mut verdicts = self.verdicts;
        let mut findings = Vec::from_iter(self.findings.into_values());
        let verdict_count = verdicts.len();
        let finding_count = findings.len();
        verdicts.sort_by_key(|line| Reverse((line.to, line.score)));
        findings.sort_by_key(|line| Reverse((line.change.delta >= Score::ZERO, line.score, line.image_count)));
        verdicts.truncate(LISTED);
        findings.truncate(LISTED);
        Some(Summary { image_count: self.images, verdict_count, finding_count, verdicts, findings })
    }
}

impl Summary {
    pub fn sample() -> Self {
        let image = Image { image: "example/test-message:1".into(), revision: 2, ..Image::default() };
        let score = Score::hundredths(62);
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
            verdicts: vec![VerdictLine { image, from: Some(Verdict::Pass), to: Verdict::Warn, score }],
        }
    }
}
