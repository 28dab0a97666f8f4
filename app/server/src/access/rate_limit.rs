//! A limit on each caller's rate, with room for a burst.

use proofline_service::sync::lock;
use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// A caller that has been quiet may use this much of its allowance at once.
const BURST: Duration = Duration::from_secs(5);
/// Past this, the callers that owe nothing are forgotten; and all of them, if that is not enough.
const MAX_CALLERS: usize = 100_000;

pub struct RateLimit {
    /// What one request costs.
    interval: Duration,
    /// When each caller's requests so far will have been paid for.
    paid_at: Mutex<HashMap<String, Instant>>,
}

impl RateLimit {
    pub fn new(per_second: NonZeroU32) -> Self {
        Self { interval: Duration::from_secs(1) / per_second.get(), paid_at: Mutex::default() }
    }

    /// The error is how long to wait.
    pub fn admit(&self, caller: String, now: Instant) -> Result<(), Duration> {
        let mut callers = lock(&self.paid_at);
        if callers.len() >= MAX_CALLERS {
            callers.retain(|_, paid_at| *paid_at > now);
            if callers.len() >= MAX_CALLERS / 2 {
                callers.clear();
            }
        }
        let paid_at = callers.entry(caller).or_insert(now);
        let owed = paid_at.saturating_duration_since(now) + self.interval;
        if owed > BURST {
            return Err(owed - BURST);
        }
        *paid_at = now + owed;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_admitted_and_then_only_the_rate() {
        let limit = RateLimit::new(NonZeroU32::new(10).unwrap());
        let start = Instant::now();
        let admitted = |caller: &str, seconds| {
            (0..100).filter(|_| limit.admit(caller.into(), start + Duration::from_secs(seconds)).is_ok()).count()
        };
        assert_eq!([admitted("a", 0), admitted("b", 0), admitted("a", 1), admitted("a", 60)], [50, 50, 10, 50]);
        assert_eq!(limit.admit("b".into(), start), Err(Duration::from_millis(100)));
    }
}
