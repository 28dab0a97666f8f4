//! Requests start in the order that they came, a few at a time.
//!
//! Left to share the cores, all of them finish late, and the unlucky ones twice as late as the rest.

use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::task::{JoinError, spawn_blocking};

/// One that takes longer goes on without its place, so that a slow request holds up no other.
const LONGEST_TURN: Duration = Duration::from_millis(20);

pub struct Turns(Semaphore);

impl Turns {
    /// Four for each core, so that a core has work while some wait for the disk.
    pub fn for_this_machine() -> Self {
        Self(Semaphore::new(4 * std::thread::available_parallelism().map_or(1, usize::from)))
    }

    /// The log and the blob store block, so the work is done on a thread that may.
    pub async fn take<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, JoinError> {
        let (place, mut work) = (self.0.acquire().await, spawn_blocking(work));
        if let Ok(done) = tokio::time::timeout(LONGEST_TURN, &mut work).await {
            return done;
        }
        drop(place);
        work.await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc;
    use std::time::Instant;

    #[test]
    fn a_request_waits_for_a_place_but_not_for_the_end_of_a_slow_one() {
        let (turns, (sender, receiver), started) = (Turns(Semaphore::new(1)), mpsc::channel(), Instant::now());
        let slow = turns.take(move || receiver.recv_timeout(Duration::from_secs(60)));
        let next = turns.take(move || sender.send(started.elapsed()));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let (next_began, _) = runtime.block_on(futures_util::future::join(slow, next));
        assert!(next_began.unwrap().unwrap() >= LONGEST_TURN);
    }
}
