//! One scan: its state, its report, and the parts of that.

use crate::call::{Call, NoQuery};
use crate::problem::Answer;
use crate::reply::Reply;
use crate::route::Route;
use proofline_api::Page;
use proofline_api::access::Scope;
use proofline_api::protocol::{HTML, JSON, SCANNER};
use proofline_api::reports::*;
use proofline_api::scans::{Download, Progress, ScanState};
use proofline_formats::diff::Diff;
use proofline_schemas::advisory::Severity;
use proofline_schemas::entropy::FileEntropy;
use proofline_schemas::inventory::{Component, Ecosystem};
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, FindingStatus, Report};
use proofline_schemas::{Digest, ScanId, Score};
use proofline_service::entropy::Windows;
use proofline_service::lookup::mentions;
use proofline_service::{attestation, reports};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const NDJSON: &str = "application/x-ndjson";

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("scans_state", "scans/{id}", Scope::Read, state).summary("A scan's state, verdict and artifacts"),
        Route::get("scans_report", "scans/{id}/report", Scope::Read, report)
            .summary("The whole report, as JSON or as one page of HTML")
            .serves(&[HTML]),
        Route::get("scans_findings", "scans/{id}/findings", Scope::Read, findings)
            .summary("Findings: open ones first, by falling score"),
        Route::get("scans_components", "scans/{id}/components", Scope::Read, components)
            .summary("The inventory, or what the entrypoint uses"),
        Route::get("scans_ruby_packages", "scans/{id}/ruby-packages", Scope::Read, ruby_packages)
            .summary("The gems in the image"),
        Route::get("scans_history", "scans/{id}/history", Scope::Read, history)
            .summary("What each revision changed, and why"),
        Route::get("scans_policy", "scans/{id}/policy", Scope::Read, policy)
            .summary("The policy that the revision was scored under"),
        Route::get("scans_entropy", "scans/{id}/entropy", Scope::Read, entropy)
            .summary("Opaque bytes by layer and by file")
            .also_at("/api/v1/scans/{id}/entropy")
            .serves(&[NDJSON]),
        Route::get("scans_diff", "diff", Scope::Read, diff)
            .summary("Components by layer, and findings gained and lost"),
    ]
}

fn state(call: &Call, _: NoQuery) -> Answer<Reply<ScanState>> {
    // First, so that a scan which ends between the two reads is found by one of them.
    let running = running_state(call)?;
    let revision = match call.revision_in_path(None) {
        Ok(revision) => revision,
        Err(problem) => return Reply::json(&running.ok_or(problem)?),
    };
    let download = |format: ReportFormat| Download {
        format,
        url: format!("{SCANNER}/sboms/{}?format={format}", revision.scan.scan_id),
    };
    Reply::json(&ScanState::Succeeded {
        reasons: revision.reasons()?,
        artifacts: ReportFormat::ALL.map(download).into(),
        rekor: attestation::rekor_state(&revision)?.map(Box::new),
        summary: Box::new(revision.scan),
    })
}

/// `None` unless the path holds a whole scan id, and a request for that scan is under way.
fn running_state(call: &Call) -> Answer<Option<ScanState>> {
    let Ok(scan_id) = call.parameter("id").parse::<ScanId>() else { return Ok(None) };
    let request = call.instance.catalog()?.pending(scan_id)?.pop();
    Ok(request.map(|status| ScanState::Running { scan_id, progress: Progress::of(&status) }))
}

fn report(call: &Call, query: ReportQuery) -> Answer<Reply<Report>> {
    let revision = call.revision_in_path(query.revision)?;
    let ignore =
        Ignore { unfixed: query.ignore_unfixed == Some(true), unreachable: query.ignore_unreachable == Some(true) };
    let report = reports::narrow(revision.report()?, query.view.unwrap_or_default(), ignore);
    if call.accepts("text/html") && !call.accepts(JSON) {
        return Reply::other(HTML, reports::saved_page(&revision, &report)?)
            .saved_as(&format!("{}.html", report.image));
    }
    Reply::json(&report)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct FindingFilter {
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

fn findings(call: &Call, filter: FindingFilter) -> Answer<Reply<Page<Finding>>> {
    let scan = call.scan_in_path()?;
    let number = call.revision_number(&scan, filter.revision)?;
    let keeps = |finding: &Finding| filter.keeps(finding);
    Reply::json(&call.server.fleet.findings(&call.instance, scan, number, &keeps, call.window()?)?)
}

#[derive(Deserialize, JsonSchema)]
struct ComponentFilter {
    view: Option<View>,
    ecosystem: Option<Ecosystem>,
    /// A part of the name or the purl.
    q: Option<String>,
}

impl ComponentFilter {
    fn keeps(&self, component: &Component) -> bool {
        (self.view != Some(View::Usage) || component.used_by_entrypoint)
            && self.ecosystem.is_none_or(|ecosystem| component.package.ecosystem == ecosystem)
            && mentions(self.q.as_deref(), [&component.package.name, &component.id])
    }
}

fn components(call: &Call, filter: ComponentFilter) -> Answer<Reply<Page<Component>>> {
    let components = call.server.fleet.components(&call.instance, &call.scan_in_path()?)?;
    Reply::json(&call.page(components.into_iter().filter(|component| filter.keeps(component)))?)
}

fn ruby_packages(call: &Call, _: NoQuery) -> Answer<Reply<RubyPackages>> {
    let scan = call.scan_in_path()?;
    let mut packages = call.server.fleet.components(&call.instance, &scan)?;
    packages.retain(|component| component.package.ecosystem == Ecosystem::Gem);
    Reply::json(&RubyPackages {
        scan_id: scan.scan_id,
        image_digest: scan.image_digest,
        generated_at: scan.created_at,
        packages,
    })
}

fn history(call: &Call, _: NoQuery) -> Answer<Reply<Vec<HistoryEntry>>> {
    Ok(Reply::encoded(proofline_service::history::as_json(&call.instance, &call.scan_in_path()?)?))
}

fn policy(call: &Call, query: RevisionQuery) -> Answer<Reply<serde_json::Value>> {
    let policy = call.revision_in_path(query.revision)?.basis()?.policy;
    Ok(Reply::encoded(serde_json::to_vec(&policy)?))
}

#[derive(Deserialize, JsonSchema)]
struct EntropyQuery {
    revision: Option<i32>,
    /// Whether to list each file's opaque windows. They are listed by default.
    windows: Option<bool>,
}

fn entropy(call: &Call, query: EntropyQuery) -> Answer<Reply<ImageEntropy>> {
    let windows = if query.windows == Some(false) { Windows::LeftOut } else { Windows::Listed };
    let entropy = proofline_service::entropy::of_layers(&call.revision_in_path(query.revision)?, windows)?;
    if call.accepts(NDJSON) { Ok(Reply::other(NDJSON, entropy_lines(&entropy)?)) } else { Reply::json(&entropy) }
}

/// The summary, and then a line for each file.
fn entropy_lines(entropy: &ImageEntropy) -> serde_json::Result<String> {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Line<'a> {
        layer_digest: Option<Digest>,
        #[serde(flatten)]
        file: &'a FileEntropy,
    }
    let mut lines = serde_json::to_string(&entropy.summary)? + "\n";
    for report in &entropy.reports {
        for file in &report.files {
            lines += &serde_json::to_string(&Line { layer_digest: report.layer_digest, file })?;
            lines += "\n";
        }
    }
    Ok(lines)
}

#[derive(Deserialize, JsonSchema)]
struct DiffQuery {
    /// An image's digest, or anything else that names a scan.
    old: String,
    /// The same for the image to compare it with.
    new: String,
    view: Option<View>,
}

fn diff(call: &Call, query: DiffQuery) -> Answer<Reply<Diff<'static>>> {
    let report_of = |scan: &str| -> Answer<Report> {
        let mut report = call.revision(scan, None)?.report()?;
        reports::apply_view(&mut report, query.view.unwrap_or_default());
        Ok(report)
    };
    let old = report_of(&query.old)?;
    let new = report_of(&query.new)?;
    Ok(Reply::encoded(serde_json::to_vec(&proofline_formats::diff::diff(&old, &new))?))
}
