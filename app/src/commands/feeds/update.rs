//! Downloads feeds and puts them in force.

use super::{in_force, publish};
use crate::mirror::Mirror;
use crate::output;
use crate::site::Site;
use anyhow::{Context, Result, bail, ensure};
use proofline_advisories::osv_ecosystem;
use proofline_schemas::graph::ImageGraph;
use std::collections::BTreeSet;

/// As OSV spells them.
const ECOSYSTEMS: [&str; 17] = [
    "AlmaLinux",
    "Alpine",
    "Chainguard",
    "crates.io",
    "Debian",
    "Go",
    "Maven",
    "npm",
    "NuGet",
    "openSUSE",
    "PyPI",
    "Red Hat",
    "Rocky Linux",
    "RubyGems",
    "SUSE",
    "Ubuntu",
    "Wolfi",
];
const RATINGS: [&str; 2] = ["epss", "kev"];

fn source_name(typed: &str) -> Result<String> {
    let bare = typed.strip_prefix("osv/").unwrap_or(typed);
    let ecosystem = ECOSYSTEMS.iter().find(|name| name.eq_ignore_ascii_case(bare)).map(|name| format!("osv/{name}"));
    let rating = RATINGS.iter().find(|name| name.eq_ignore_ascii_case(bare)).map(|&name| name.to_owned());
    ecosystem
        .or(rating)
        .with_context(|| format!("there is no feed {typed:?}; choose from epss, kev, {}", ECOSYSTEMS.join(", ")))
}

/// With no names: EPSS, KEV, and each OSV source in force.
pub fn update(site: &Site, typed: &[String], accept_loss: bool, no_wait: bool) -> Result<()> {
    ensure!(!site.offline, "--offline forbids downloads; bring the files with `proofline feeds import`");
    let names = match typed {
        [] => in_force(site)?
            .iter()
            .filter_map(|source| source_name(&source.name).ok())
            .chain(RATINGS.map(String::from))
            .collect(),
        typed => typed.iter().map(|name| source_name(name)).collect::<Result<_>>()?,
    };
    download(site, &names, accept_loss, no_wait)
}

/// Downloads what an image needs and no feed in force is there for. Returns whether there was any such feed.
pub fn fetch_missing(site: &Site, graph: &ImageGraph) -> Result<bool> {
    let ecosystems: BTreeSet<_> = graph.components.iter().map(|component| component.package.ecosystem).collect();
    let needed = ecosystems
        .into_iter()
        .filter_map(|ecosystem| source_name(&osv_ecosystem(graph.distribution.as_ref(), ecosystem)?).ok());
    let (mut names, current): (BTreeSet<_>, _) = (needed.collect(), in_force(site)?);
    names.retain(|name| !current.iter().any(|source| source.name == *name));
    if names.is_empty() {
        return Ok(false);
    }
    names.extend(
        RATINGS.into_iter().filter(|name| !current.iter().any(|source| source.name == *name)).map(String::from),
    );
    output::note("Downloading", &format!("{}, once; --offline skips this", Vec::from_iter(names.clone()).join(", ")));
    if let Err(error) = download(site, &names, false, false) {
        output::note("warning:", &format!("{error:#}"));
    }
    Ok(true)
}

/// One feed's failure does not keep the others out.
fn download(site: &Site, names: &BTreeSet<String>, accept_loss: bool, no_wait: bool) -> Result<()> {
    let mirror = Mirror::open(&site.data.join("mirror"), &site.config.feeds)?;
    let (current, mut updates, mut failures) = (in_force(site)?, Vec::new(), Vec::new());
    for name in names {
        let fetched = mirror.update(name, current.iter().any(|source| source.name == *name));
        let checked = fetched.and_then(|update| {
            update.map(|update| super::refuse_loss(&current, &update.source, accept_loss).map(|()| update)).transpose()
        });
        match checked {
            Ok(update) => updates.extend(update),
            Err(error) => failures.push(format!("{name}: {error:#}")),
        }
    }
    if !updates.is_empty() {
        publish(site, &Vec::from_iter(updates.iter().map(|update| &update.source)), no_wait)?;
    }
    updates.into_iter().try_for_each(|update| update.keep())?;
    if !failures.is_empty() {
        bail!("the last good copy stays in force for {}", failures.join("; "));
    }
    Ok(())
}
