//! Requests start in the order that they came, a few at a time.
//!
//! Left to share the cores, all of them finish late, and the unlucky ones twice as late as the rest.

use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::task::{JoinError, spawn_blocking};

/// A request that takes longer goes on without its permit, so that a slow one holds up no other.
const MAX_PERMIT_TIME: Duration = Duration::from_millis(20);
/// More than one, so that a core has work while some requests wait for the disk.
const PERMITS_PER_CORE: usize = 4;

pub struct ConcurrencyLimit {
    permits: Semaphore,
}

impl ConcurrencyLimit {
    pub fn for_this_machine() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { permits: Semaphore::new(PERMITS_PER_CORE * cores) }
    }

    /// The log and the blob store block, so the work is done on a thread that may.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, JoinError> {
        let permit = self.permits.acquire().await;
        let mut running = spawn_blocking(work);
        if let Ok(done) = tokio::time::timeout(MAX_PERMIT_TIME, &mut running).await {
            return done;
        }
        drop(permit);
        running.await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc;
    use std::time::Instant;

    #[test]
    fn a_request_waits_for_a_permit_but_not_for_the_end_of_a_slow_one() {
        let limit = ConcurrencyLimit { permits: Semaphore::new(1) };
        let (sender, receiver) = mpsc::channel();
        let started = Instant::now();
        let slow = limit.run(move || receiver.recv_timeout(Duration::from_secs(60)));
        let next = limit.run(move || sender.send(started.elapsed()));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let (next_began, _) = runtime.block_on(futures_util::future::join(slow, next));
        assert!(next_began.unwrap().unwrap() >= MAX_PERMIT_TIME);
    }
}
