//! Finds an event that kills its worker each time.
//!
//! A task commits the position of the first event that it takes up after starting, and clears it with that event's
//! own commit. A mark that another process left is one death. From the second death on the event runs with nothing
//! else in the process, so that its neighbours are not blamed with it.

use crate::log::parse_state;
use crate::{Commit, Fault, LogError, Partition, Store};
use proofline_schemas::events::Position;
use serde::{Deserialize, Serialize};
use std::hash::BuildHasher;
use std::sync::{LazyLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub(super) const MARK_KEY: &str = "@started";
pub(super) const MAX_DEATHS: u32 = 5;
const DEATHS_BEFORE_ISOLATION: u32 = 2;
/// After a start this many events get a commit each, so that the next start begins at the one that was fatal.
const UNBATCHED_EVENTS: u32 = 16;

static PROCESS: LazyLock<u32> = LazyLock::new(|| std::hash::RandomState::new().hash_one(()) as u32);
/// Every event holds this lock while it is processed. One that must run alone holds it for writing.
static RUNNING: RwLock<()> = RwLock::new(());

#[derive(Serialize, Deserialize)]
pub(super) struct Mark {
    pub position: Position,
    pub deaths: u32,
    pub process: u32,
}

pub struct CrashGuard {
    left_behind: Option<Mark>,
    admitted: u32,
}

/// Held while an event is processed.
pub enum Permit {
    Shared { _guard: RwLockReadGuard<'static, ()> },
    Exclusive { _guard: RwLockWriteGuard<'static, ()> },
}

impl CrashGuard {
    pub fn load(store: &dyn Store) -> Result<Self, LogError> {
        let left_behind = store.get(MARK_KEY)?.map(|value| parse_state(MARK_KEY, &value)).transpose()?;
        Ok(Self { left_behind, admitted: 0 })
    }

    pub fn is_cautious(&self) -> bool {
        self.admitted < UNBATCHED_EVENTS || self.left_behind.is_some()
    }

    /// Lets an event run, or sets it aside if it has killed its worker too often.
    pub fn admit(
        &mut self,
        position: &Position,
        log: &mut dyn Partition,
        pending: &mut Commit,
    ) -> Result<Permit, Fault> {
        // A more urgent input may come first, so a mark is kept until its own event turns up.
        let earlier = self.left_behind.take_if(|mark| mark.position == *position);
        let is_first = self.admitted == 0 && self.left_behind.is_none();
        let needs_mark = earlier.is_some() || is_first;
        let deaths = match earlier {
            Some(mark) if mark.process == *PROCESS => mark.deaths,
            Some(mark) => mark.deaths + 1,
            None => 0,
        };
        self.admitted = self.admitted.saturating_add(1);
        if needs_mark {
            pending.state.insert(MARK_KEY.to_owned(), None);
        }
        if deaths >= MAX_DEATHS {
            return Err(Fault::SetAside(format!("its worker died {deaths} times while processing it")));
        }
        let permit = if deaths >= DEATHS_BEFORE_ISOLATION {
            Permit::Exclusive { _guard: RUNNING.write().unwrap_or_else(PoisonError::into_inner) }
        } else {
            Permit::Shared { _guard: RUNNING.read().unwrap_or_else(PoisonError::into_inner) }
        };
        if needs_mark {
            let mark = serde_json::to_vec(&Mark { position: position.clone(), deaths, process: *PROCESS });
            let mut commit = Commit::default();
            commit.state.insert(MARK_KEY.to_owned(), mark.ok().map(Into::into));
            log.commit(commit)?;
        }
        Ok(permit)
    }
}
