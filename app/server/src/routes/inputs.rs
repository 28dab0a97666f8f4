//! What changes scores with no rescan: feeds and evidence.

use crate::call::{Call, File, NoQuery, no_such_scan};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::route::Route;
use crate::uploads::Scratch;
use anyhow::Context;
use proofline_api::access::Scope;
use proofline_api::evidence::EvidenceQuery;
use proofline_api::feeds::FeedQuery;
use proofline_api::{Noted, Page};
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::evidence::EvidenceRef;
use proofline_service::{Instance, evidence, feeds};
use serde::Serialize;

/// A change is in the fleet's lists when its request returns, if it rescored no more scans than this.
const SCANS_READ_AT_ONCE: usize = 100;

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("inputs_list_feeds", "feeds", Scope::Read, list_feeds).summary("The feeds in force"),
        Route::post("inputs_import_feed", "feeds/import", Scope::Feeds, import_feed)
            .summary("Import one file of OSV, EPSS, KEV, CVE 5 or VEX data, or a snapshot"),
        Route::post("inputs_update_feeds", "feeds/update", Scope::Feeds, update_feeds)
            .summary("Download what has changed in the feeds"),
        Route::get("inputs_list_evidence", "evidence", Scope::Read, list_evidence).summary("The evidence in force"),
        Route::post("inputs_add_evidence", "evidence", Scope::Evidence, add_evidence)
            .summary("Add evidence, and rescore what it affects"),
    ]
}

/// Runs a use case that rescores, and then brings the fleet's index level with it.
fn change<T: Serialize>(
    call: &Call,
    scratch: &Scratch,
    use_case: impl FnOnce(&Instance) -> anyhow::Result<T>,
) -> Answer<Reply<Noted<T>>> {
    let noted = scratch.run(use_case)?;
    call.server.fleet.follow(call.instance.log()?)?;
    call.server.fleet.read_stale(&call.instance, SCANS_READ_AT_ONCE)?;
    Reply::json(&noted)
}

fn list_feeds(call: &Call, _: NoQuery) -> Answer<Reply<Vec<FeedSource>>> {
    Reply::json(&feeds::in_force(&call.instance)?)
}

fn import_feed(
    call: &Call,
    query: FeedQuery,
    File { scratch, path, .. }: File,
) -> Answer<Reply<Noted<Vec<FeedSource>>>> {
    change(call, &scratch, |instance| {
        feeds::import(instance, &[path], query.change())?;
        feeds::in_force(instance)
    })
}

fn update_feeds(call: &Call, query: FeedQuery, (): ()) -> Answer<Reply<Noted<Vec<FeedSource>>>> {
    if call.instance.offline {
        return Err(Problem::conflict("the server was started with --offline; import the feeds' files"));
    }
    let names: Vec<_> = query.feeds.as_deref().unwrap_or_default().split_terminator(',').map(String::from).collect();
    change(call, &Scratch::new(&call.instance)?, |instance| {
        feeds::update(instance, &names, query.change())?;
        feeds::in_force(instance)
    })
}

fn list_evidence(call: &Call, _: NoQuery) -> Answer<Reply<Page<EvidenceRef>>> {
    Reply::json(&call.page(call.instance.catalog()?.evidence()?)?)
}

fn add_evidence(call: &Call, query: EvidenceQuery, body: File) -> Answer<Reply<Noted<Vec<EvidenceRef>>>> {
    // Looked up here, so that a scan which is absent is a 404 and not a 422.
    if let Some(scan) = &query.scan {
        call.scan(scan)?;
    }
    let evidence = query.with_file(if body.size > 0 { Some(body.path) } else { None });
    // A manifest's images are names too, never paths.
    let find_scan = |text: &str| call.find_scan(text)?.with_context(|| no_such_scan(text));
    change(call, &body.scratch, |instance| evidence::add(instance, &evidence, &find_scan))
}
