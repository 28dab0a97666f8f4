//! Questions about every image at once.

use crate::call::{Call, NoQuery};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::route::Route;
use bytes::Bytes;
use proofline_api::Page;
use proofline_api::access::Scope;
use proofline_api::fleet::*;
use proofline_schemas::Timestamp;
use proofline_service::fleet::{FleetSnapshot, start_of_today};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("fleet_list", "scans", Scope::Read, list).summary("The fleet, the riskiest first"),
        Route::get("fleet_overview", "fleet", Scope::Read, overview)
            .summary("Totals, and the mean score on each of the last days"),
        Route::get("fleet_changes", "fleet/changes", Scope::Read, changes)
            .summary("The scans that are new or were rescored, the largest change first"),
        Route::get("fleet_find", "fleet/find", Scope::Read, find)
            .summary("The images that hold a vulnerability or a package"),
        Route::get("fleet_upgrades", "fleet/upgrades", Scope::Read, upgrades)
            .summary("Single upgrades, by the risk that each removes"),
        Route::get("fleet_unknowns", "unknowns", Scope::Read, unknowns)
            .summary("The missing facts, ranked")
            .also_at("/unknowns")
            .also_at("/unknowns/list"),
    ]
}

fn fleet(call: &Call) -> Answer<Arc<FleetSnapshot>> {
    Ok(call.server.fleet.snapshot(&call.instance)?)
}

/// A search of half the fleet would make the other half look clean.
fn whole_fleet(call: &Call) -> Answer<Arc<FleetSnapshot>> {
    let fleet = fleet(call)?;
    if !fleet.is_warm {
        let unread = fleet.unread();
        return Err(Problem::unavailable(format!("the server has just started, and has {unread} scans left to read")));
    }
    Ok(fleet)
}

/// Works an answer out once a day for each state of the fleet.
fn cached<T: Serialize>(call: &Call, fleet: &FleetSnapshot, compute: impl FnOnce() -> Answer<T>) -> Answer<Reply<T>> {
    let key = format!("{} {}", start_of_today().0, call.uri);
    let encode = || -> Answer<Bytes> { Ok(serde_json::to_vec(&compute()?)?.into()) };
    Ok(Reply::encoded(fleet.answers.get_or_insert_with(&key, encode)?))
}

fn list(call: &Call, filter: ScanFilter) -> Answer<Reply<Page<RankedScan>>> {
    Reply::json(&fleet(call)?.list(&filter, call.window()?))
}

fn overview(call: &Call, _: NoQuery) -> Answer<Reply<Overview>> {
    let fleet = fleet(call)?;
    cached(call, &fleet, || Ok(fleet.overview()))
}

#[derive(Deserialize, JsonSchema)]
struct ChangesQuery {
    /// The start of today (UTC) by default.
    since: Option<Timestamp>,
}

fn changes(call: &Call, query: ChangesQuery) -> Answer<Reply<Page<ChangedScan>>> {
    let since = query.since.unwrap_or_else(start_of_today);
    Reply::json(&whole_fleet(call)?.changes(since, call.window()?))
}

fn find(call: &Call, search: Search) -> Answer<Reply<Page<Occurrence>>> {
    let fleet = whole_fleet(call)?;
    cached(call, &fleet, || Ok(fleet.search(&search, call.window()?)?))
}

fn upgrades(call: &Call, query: UpgradeQuery) -> Answer<Reply<Page<Upgrade>>> {
    Reply::json(&whole_fleet(call)?.upgrades(&query, call.window()?))
}

fn unknowns(call: &Call, filter: UnknownFilter) -> Answer<Reply<Page<UnknownEntry>>> {
    if let Some(scan) = &filter.scan {
        let mut entries = proofline_service::unknowns::of_scans(&call.instance, vec![call.scan(scan)?])?;
        entries.retain(|entry| filter.kind.is_none_or(|kind| entry.unknown.kind == kind));
        return Reply::json(&call.page(entries)?);
    }
    let fleet = whole_fleet(call)?;
    cached(call, &fleet, || Ok(fleet.unknowns(&call.instance, filter.kind, call.window()?)?))
}
