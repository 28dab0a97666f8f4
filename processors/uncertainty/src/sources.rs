//! Feed sources, opened once for all of a process's partitions.

use proofline_advisories::{Changes, FeedError, Feeds, Source};
use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_schemas::advisory::FeedSource;
use std::sync::{Arc, Mutex, PoisonError};

/// The current copy of each source, and the one before it.
const COPIES_KEPT: usize = 2;

/// The differences between two snapshots. Every partition asks for the same ones in turn.
struct Transition {
    old: Vec<FeedSource>,
    new: Vec<FeedSource>,
    changes: Arc<Changes>,
}

pub struct Sources {
    blobs: Blobs,
    /// The most recently opened last.
    open: Mutex<Vec<Arc<Source>>>,
    last_transition: Mutex<Option<Transition>>,
}

pub fn damaged(error: FeedError) -> Fault {
    Fault::SetAside(error.to_string())
}

impl Sources {
    pub fn new(blobs: Blobs) -> Self {
        Self { blobs, open: Mutex::default(), last_transition: Mutex::default() }
    }

    fn source(&self, meta: &FeedSource) -> Result<Arc<Source>, Fault> {
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(source) = open.iter().find(|source| source.meta() == meta) {
            return Ok(source.clone());
        }
        let bytes = self.blobs.get(meta.blob).map_err(|error| match Fault::from(error) {
            Fault::SetAside(cause) => {
                Fault::SetAside(format!("{cause}; import the feed {} again to mend it", meta.name))
            }
            other => other,
        })?;
        let source = Arc::new(Source::open(meta.clone(), bytes).map_err(damaged)?);
        let copies: Vec<_> = (0..open.len()).filter(|&index| open[index].meta().name == meta.name).collect();
        if copies.len() >= COPIES_KEPT {
            open.remove(copies[0]);
        }
        open.push(source.clone());
        Ok(source)
    }

    pub fn feeds(&self, snapshot: &[FeedSource]) -> Result<Feeds, Fault> {
        snapshot.iter().map(|meta| self.source(meta)).collect::<Result<_, _>>().map(Feeds::new)
    }

    pub fn changes(&self, old: &[FeedSource], new: &[FeedSource]) -> Result<Arc<Changes>, Fault> {
        let mut last = self.last_transition.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(last) = &*last
            && last.old == old
            && last.new == new
        {
            return Ok(last.changes.clone());
        }
        let mut all = Changes::default();
        for meta in new.iter().filter(|meta| !old.contains(meta)) {
            let old_copy = old.iter().find(|before| before.name == meta.name);
            let before = match old_copy.map(|before| self.source(before)).transpose() {
                // A damaged old copy must not keep a new one out. Without it, any scan may have changed.
                Err(Fault::SetAside(_)) => {
                    all.coverage_changed = true;
                    continue;
                }
                before => before?,
            };
            let changes = proofline_advisories::changes(before.as_deref(), &*self.source(meta)?).map_err(damaged)?;
            all.package_keys.extend(changes.package_keys);
            all.vulnerability_ids.extend(changes.vulnerability_ids);
            all.coverage_changed |= changes.coverage_changed;
        }
        let changes = Arc::new(all);
        *last = Some(Transition { old: old.to_vec(), new: new.to_vec(), changes: changes.clone() });
        Ok(changes)
    }
}
