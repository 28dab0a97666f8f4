//! One scan.

use super::SCANNER;
use super::exports::{self, HTML};
use super::which::{AtRevision, mentions};
use crate::commands::audit::standing::{RekorStanding, standing};
use crate::commands::entropy::layer_reports;
use crate::commands::report_options::{ReportFormat, View};
use crate::commands::scan::Progress;
use crate::gate::Ignore;
use crate::history;
use crate::revision::{Revision, inventory};
use crate::serve::http::{Answer, Call, NoQuery, Page, Reply};
use crate::serve::page;
use proofline_formats::diff::Diff;
use proofline_schemas::advisory::Severity;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::entropy::{EntropyReport, EntropySummary, FileEntropy};
use proofline_schemas::inventory::{Component, Ecosystem};
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, FindingStatus, Reason, Report};
use proofline_schemas::{Digest, ScanId, Score, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const NDJSON: &str = "application/x-ndjson";

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(tag = "status", rename_all = "kebab-case", rename_all_fields = "camelCase")]
pub enum ScanState {
    Running {
        scan_id: ScanId,
        progress: Progress,
    },
    Succeeded {
        #[serde(flatten)]
        summary: Box<ScanSummary>,
        reasons: Vec<Reason>,
        artifacts: Vec<Download>,
        /// Where Rekor is set up.
        rekor: Option<Box<RekorStanding>>,
    },
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Download {
    format: ReportFormat,
    url: String,
}

pub fn state(call: &Call, _: NoQuery) -> Answer<Reply<ScanState>> {
    #[derive(Deserialize)]
    struct Reasons {
        reasons: Vec<Reason>,
    }
    // First, so that a scan which ends between the two reads is found by one of them.
    let pending = call
        .parameter("id")
        .parse()
        .ok()
        .map(|scan| Ok::<_, anyhow::Error>((scan, call.catalog()?.pending(scan)?.pop())));
    let revision = match (pending.transpose()?, call.named_revision(None)) {
        (Some((scan_id, Some(status))), Err(_)) => {
            return Reply::json(&ScanState::Running { scan_id, progress: Progress::of(&status) });
        }
        (_, revision) => revision?,
    };
    let download = |format: ReportFormat| Download {
        format,
        url: format!("{SCANNER}/sboms/{}?format={format}", revision.scan.scan_id),
    };
    let (artifacts, reasons) = (exports::FORMATS.map(download).into(), revision.part_of_result::<Reasons>()?.reasons);
    let standing = call.site.config.rekor.as_ref().map(|_| standing(&call.site, &revision)).transpose()?;
    let rekor = standing.and_then(|standing| standing.rekor.map(Box::new));
    Reply::json(&ScanState::Succeeded { summary: Box::new(revision.scan), reasons, artifacts, rekor })
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReportQuery {
    revision: Option<i32>,
    view: Option<View>,
    /// Leave out the findings that have no fixed version.
    ignore_unfixed: Option<bool>,
    /// Leave out the findings that are not-proven-reachable.
    ignore_unreachable: Option<bool>,
}

pub fn report(call: &Call, query: ReportQuery) -> Answer<Reply<Report>> {
    let revision = call.named_revision(query.revision)?;
    let ignore =
        Ignore { unfixed: query.ignore_unfixed == Some(true), unreachable: query.ignore_unreachable == Some(true) };
    let mut report = revision.report()?;
    report.findings.retain(|finding| ignore.keeps(finding));
    query.view.unwrap_or_default().apply(&mut report);
    match call.accepts("text/html") && !call.accepts("application/json") {
        true => Reply::other(HTML, page::render(&revision, &report)?).saved_as(&format!("{}.html", report.image)),
        false => Reply::json(&report),
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FindingFilter {
    revision: Option<i32>,
    /// A part of the id, an alias or the package.
    q: Option<String>,
    status: Option<FindingStatus>,
    reachability: Option<Reachability>,
    /// This one or a worse one. An unrated finding counts as it was scored.
    severity: Option<Severity>,
    min_score: Option<Score>,
    fixable: Option<bool>,
    kev: Option<bool>,
}

impl FindingFilter {
    fn keeps(&self, finding: &Finding) -> bool {
        self.status.is_none_or(|status| finding.status == status)
            && self.reachability.is_none_or(|class| finding.reachability == class)
            && self.severity.is_none_or(|severity| Severity::of_cvss(finding.cvss) >= severity)
            && self.min_score.is_none_or(|score| finding.score >= score)
            && self.fixable.is_none_or(|fixable| finding.fixed_version.is_some() == fixable)
            && self.kev.is_none_or(|kev| finding.kev == kev)
            && mentions(self.q.as_deref(), finding.aliases.iter().chain([&finding.id, &finding.package]))
    }
}

pub fn findings(call: &Call, filter: FindingFilter) -> Answer<Reply<Page<Finding>>> {
    let scan = call.scan(call.parameter("id"))?;
    let number = filter.revision.unwrap_or(scan.revision);
    if let Some(detail) = call.server.index.detail_of(&call.site.tenant, scan.scan_id, number) {
        let page = call.page(detail.holdings.findings().filter(|(finding, _)| filter.keeps(finding)))?;
        return Reply::json(&page.map(|(finding, proof_ref)| Finding { proof_ref, ..finding.clone() }));
    }
    let Revision { catalog, scan, .. } = call.revision_of(scan, Some(number))?;
    let mut findings = catalog.findings(&scan, number)?;
    findings.sort_by(|a, b| a.rank().cmp(&b.rank()));
    Reply::json(&call.page(findings.into_iter().filter(|finding| filter.keeps(finding)))?)
}

fn latest_components(call: &Call, scan: &ScanSummary) -> Answer<Vec<Component>> {
    let graph = match call.server.index.detail_of(&call.site.tenant, scan.scan_id, scan.revision) {
        Some(detail) => detail.graph,
        None => call.revision_of(scan.clone(), None)?.graph_hash()?,
    };
    Ok(inventory(call.site.blobs(), graph)?)
}

#[derive(Deserialize, JsonSchema)]
pub struct ComponentFilter {
    view: Option<View>,
    ecosystem: Option<Ecosystem>,
    /// A part of the name or the purl.
    q: Option<String>,
}

pub fn components(call: &Call, filter: ComponentFilter) -> Answer<Reply<Page<Component>>> {
    let keeps = |component: &Component| {
        (filter.view != Some(View::Usage) || component.used_by_entrypoint)
            && filter.ecosystem.is_none_or(|ecosystem| component.package.ecosystem == ecosystem)
            && mentions(filter.q.as_deref(), [&component.package.name, &component.id])
    };
    let components = latest_components(call, &call.scan(call.parameter("id"))?)?;
    Reply::json(&call.page(components.into_iter().filter(keeps))?)
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RubyPackages {
    scan_id: ScanId,
    image_digest: Digest,
    generated_at: Timestamp,
    packages: Vec<Component>,
}

pub fn ruby_packages(call: &Call, _: NoQuery) -> Answer<Reply<RubyPackages>> {
    let scan = call.scan(call.parameter("id"))?;
    let packages =
        latest_components(call, &scan)?.into_iter().filter(|it| it.package.ecosystem == Ecosystem::Gem).collect();
    let ScanSummary { scan_id, image_digest, created_at, .. } = scan;
    Reply::json(&RubyPackages { scan_id, image_digest, generated_at: created_at, packages })
}

pub fn history(call: &Call, _: NoQuery) -> Answer<Reply<Vec<history::Entry>>> {
    Ok(Reply::encoded(history::json(call.catalog()?, call.site.blobs(), &call.scan(call.parameter("id"))?)?))
}

pub fn policy(call: &Call, query: AtRevision) -> Answer<Reply<serde_json::Value>> {
    Ok(Reply::encoded(serde_json::to_vec(&call.named_revision(query.revision)?.basis()?.policy)?))
}

/// With `Accept: application/x-ndjson`: the summary on the first line, and then a line for each file.
#[derive(Serialize, JsonSchema)]
pub struct Entropy {
    summary: EntropySummary,
    /// `entropy.report.json` of each layer, the lowest first.
    reports: Vec<EntropyReport>,
}

impl Entropy {
    /// The windows are most of the bytes, and only an auditor needs them.
    pub fn of(revision: &Revision, with_windows: bool) -> anyhow::Result<Self> {
        let mut reports = layer_reports(revision, &revision.graph()?)?;
        reports
            .iter_mut()
            .flat_map(|report| &mut report.files)
            .filter(|_| !with_windows)
            .for_each(|file| file.windows.clear());
        Ok(Self { summary: revision.result()?.entropy, reports })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct EntropyQuery {
    revision: Option<i32>,
    /// Whether to list each file's opaque windows. They are listed by default.
    windows: Option<bool>,
}

pub fn entropy(call: &Call, query: EntropyQuery) -> Answer<Reply<Entropy>> {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Line<'a> {
        layer_digest: Option<Digest>,
        #[serde(flatten)]
        file: &'a FileEntropy,
    }
    let entropy = Entropy::of(&call.named_revision(query.revision)?, query.windows != Some(false))?;
    if !call.accepts(NDJSON) {
        return Reply::json(&entropy);
    }
    let mut lines = serde_json::to_string(&entropy.summary)? + "\n";
    for EntropyReport { layer_digest, files, .. } in &entropy.reports {
        for file in files {
            lines += &(serde_json::to_string(&Line { layer_digest: *layer_digest, file })? + "\n");
        }
    }
    Ok(Reply::other(NDJSON, lines))
}

#[derive(Deserialize, JsonSchema)]
pub struct DiffQuery {
    /// An image's digest, or anything else that names a scan.
    old: String,
    /// The same for the image to compare it with.
    new: String,
    view: Option<View>,
}

pub fn diff(call: &Call, query: DiffQuery) -> Answer<Reply<Diff<'static>>> {
    let side = |text: &str| -> Answer<Report> {
        let mut report = call.revision(text, None)?.report()?;
        query.view.unwrap_or_default().apply(&mut report);
        Ok(report)
    };
    Ok(Reply::encoded(serde_json::to_vec(&proofline_formats::diff::diff(&side(&query.old)?, &side(&query.new)?))?))
}
