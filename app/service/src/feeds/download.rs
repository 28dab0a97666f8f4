//! Downloads feeds and puts them in force.

use super::publish::{in_force, publish, refuse_loss};
use crate::instance::Instance;
use crate::revision::Revision;
use anyhow::{Result, ensure};
use proofline_advisories::osv_ecosystem;
use proofline_api::feeds::FeedChange;
use proofline_mirror::{Feed, Mirror, Refresh, Update};
use proofline_schemas::advisory::FeedSource;
use std::collections::{BTreeMap, BTreeSet};

/// By name, so that each is there once and they are downloaded in a fixed order.
type FeedSet = BTreeMap<String, Feed>;

fn by_name(feeds: impl IntoIterator<Item = Feed>) -> FeedSet {
    feeds.into_iter().map(|feed| (feed.name(), feed)).collect()
}

fn is_among(feed: Feed, sources: &[FeedSource]) -> bool {
    sources.iter().any(|source| source.name == feed.name())
}

/// With no names: EPSS, KEV, and each OSV source in force.
pub fn update(instance: &Instance, names: &[String], change: FeedChange) -> Result<()> {
    ensure!(!instance.offline, "--offline forbids downloads; bring the files with `proofline feeds import`");
    let mut feeds = Vec::new();
    for name in names {
        feeds.push(Feed::named(name)?);
    }
    if names.is_empty() {
        feeds.extend(in_force(instance)?.iter().filter_map(|source| Feed::named(&source.name).ok()));
        feeds.extend(Feed::ratings());
    }
    download(instance, &by_name(feeds), change)
}

/// Downloads the feeds that a scanned image needs and that are not in force. Returns whether there was any.
pub fn download_missing(revision: &Revision) -> Result<bool> {
    let instance = revision.instance;
    let image = revision.assembled_image()?;
    let current = in_force(instance)?;
    let ecosystems: BTreeSet<_> = image.components.iter().map(|component| component.package.ecosystem).collect();
    let mut missing = Vec::new();
    for ecosystem in ecosystems {
        if let Some(name) = osv_ecosystem(image.distribution.as_ref(), ecosystem)
            && let Ok(feed) = Feed::named(&name)
            && !is_among(feed, &current)
        {
            missing.push(feed);
        }
    }
    if missing.is_empty() {
        return Ok(false);
    }
    missing.extend(Feed::ratings().filter(|&feed| !is_among(feed, &current)));

    let missing = by_name(missing);
    let names: Vec<_> = missing.keys().map(String::as_str).collect();
    instance.reporter.note("Downloading", &format!("{}, once; --offline skips this", names.join(", ")));
    if let Err(error) = download(instance, &missing, FeedChange { accept_loss: false, wait: true }) {
        instance.reporter.warn(&format!("{error:#}"));
    }
    Ok(true)
}

/// One feed's failure does not keep the others out.
fn download(instance: &Instance, feeds: &FeedSet, change: FeedChange) -> Result<()> {
    let mirror = Mirror::open(&instance.data.join("mirror"), &instance.config.feeds)?;
    let current = in_force(instance)?;
    let mut updates = Vec::new();
    let mut failures = Vec::new();
    for (name, &feed) in feeds {
        match download_one(instance, &mirror, feed, &current, change) {
            Ok(update) => updates.extend(update),
            Err(error) => failures.push(format!("{name}: {error:#}")),
        }
    }
    if !updates.is_empty() {
        let sources: Vec<_> = updates.iter().map(|update| &update.source).collect();
        publish(instance, &sources, change)?;
    }
    for update in updates {
        update.keep()?;
    }
    ensure!(failures.is_empty(), "the last good copy stays in force for {}", failures.join("; "));
    Ok(())
}

/// `None` if the feed has not changed.
fn download_one(
    instance: &Instance,
    mirror: &Mirror,
    feed: Feed,
    current: &[FeedSource],
    change: FeedChange,
) -> Result<Option<Update>> {
    let bar = instance.reporter.progress(&format!("downloading {}", feed.name()));
    let show = |done, total| bar.set_position(done, total);
    let refresh = if is_among(feed, current) { Refresh::Changes } else { Refresh::Whole };
    let Some(download) = mirror.download(feed, refresh, &show)? else { return Ok(None) };
    bar.set_message(&format!("reading {}", feed.name()));
    let update = download.read(&show)?;
    refuse_loss(current, &update.source, change)?;
    Ok(Some(update))
}
