//! What changes scores with no rescan: feeds and evidence.

use super::which::no_scan;
use crate::commands::evidence::{self, Kind, decisions::ContainmentFlags};
use crate::commands::feeds;
use crate::serve::http::{Answer, Call, File, NoQuery, Page, Problem, Reply};
use crate::serve::uploads::Scratch;
use anyhow::Context;
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::evidence::EvidenceRef;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A change is in the fleet's lists when its request returns, if it rescored no more scans than this.
const SCANS_READ_AT_ONCE: usize = 100;

/// A result, and what the command line would have printed beside it.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Noted{T}")]
pub struct Noted<T> {
    pub result: T,
    pub notes: Vec<String>,
}

fn change<T: Serialize>(
    call: &Call,
    scratch: &Scratch,
    work: impl FnOnce() -> anyhow::Result<T>,
) -> Answer<Reply<Noted<T>>> {
    let (result, notes) = scratch.run(work)?;
    call.server.index.follow(call.site.log()?)?;
    call.server.index.read_stale(&call.site, SCANS_READ_AT_ONCE)?;
    Reply::json(&Noted { result, notes })
}

pub fn list_feeds(call: &Call, _: NoQuery) -> Answer<Reply<Vec<FeedSource>>> {
    Reply::json(&feeds::in_force(&call.site)?)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Adoption {
    /// Take a feed even if it has lost most of its records.
    accept_loss: Option<bool>,
    /// Whether to answer only once the rescoring has ended, as it does by default.
    wait: Option<bool>,
    /// For an update: epss, kev or OSV ecosystems, separated by commas. EPSS, KEV and those in force by default.
    feeds: Option<String>,
}

pub fn import_feed(call: &Call, query: Adoption, file: File) -> Answer<Reply<Noted<Vec<FeedSource>>>> {
    change(call, &file.scratch, || {
        feeds::import(
            &call.site,
            std::slice::from_ref(&file.path),
            query.accept_loss == Some(true),
            query.wait == Some(false),
        )?;
        feeds::in_force(&call.site)
    })
}

pub fn update_feeds(call: &Call, query: Adoption, (): ()) -> Answer<Reply<Noted<Vec<FeedSource>>>> {
    if call.site.offline {
        return Err(Problem::conflict("the server was started with --offline; import the feeds' files"));
    }
    let names: Vec<_> = query.feeds.iter().flat_map(|names| names.split_terminator(',')).map(String::from).collect();
    change(call, &Scratch::new(&call.site)?, || {
        feeds::update(&call.site, &names, query.accept_loss == Some(true), query.wait == Some(false))?;
        feeds::in_force(&call.site)
    })
}

pub fn list_evidence(call: &Call, _: NoQuery) -> Answer<Reply<Page<EvidenceRef>>> {
    Reply::json(&call.page(call.catalog()?.evidence()?)?)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EvidenceQuery {
    kind: Kind,
    /// The scan that a memory map or containment belongs to.
    scan: Option<String>,
    /// Containment, with an empty body: it runs under a seccomp profile.
    seccomp: Option<bool>,
    /// Containment: its root file system is read-only.
    read_only: Option<bool>,
    /// Containment: the user that it runs as.
    user: Option<String>,
    /// Containment: a port that it listens on.
    port: Option<u16>,
}

pub fn add_evidence(call: &Call, query: EvidenceQuery, file: File) -> Answer<Reply<Noted<Vec<EvidenceRef>>>> {
    let EvidenceQuery { kind, scan, seccomp, read_only, user, port } = query;
    let flags = ContainmentFlags {
        seccomp: seccomp == Some(true),
        read_only: read_only == Some(true),
        user,
        ports: Vec::from_iter(port),
    };
    scan.as_deref().map(|scan| call.scan(scan)).transpose()?;
    // A manifest's images are names too, never paths.
    let find = |text: &str| call.find_scan(text)?.with_context(|| no_scan(text));
    let path = Some(&*file.path).filter(|_| file.size > 0);
    change(call, &file.scratch, || evidence::add(&call.site, kind, path, scan.as_deref(), &flags, &find))
}
