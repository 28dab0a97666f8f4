//! `--follow`: repeats a consumer's round until SIGTERM or SIGINT.

use crate::output;
use anyhow::Result;
use proofline_core::Log;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);
const AFTER_A_FAILURE: Duration = Duration::from_secs(15);

pub struct Following(Arc<AtomicBool>);

impl Following {
    pub fn until_signalled() -> Result<Self> {
        Ok(Self(crate::commands::run::stop_signal()?))
    }

    pub fn is_over(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// A round that fails is reported and tried again: whatever it missed is still in the log.
    pub fn repeat(&self, log: &dyn Log, pause: Duration, mut round: impl FnMut() -> Result<()>) -> Result<()> {
        while !self.is_over() {
            let failure = round().err().inspect(|error| output::note("warning:", &format!("{error}; trying again")));
            let next = Instant::now() + if failure.is_some() { AFTER_A_FAILURE } else { pause };
            while !self.is_over() && Instant::now() < next {
                // The process that holds the embedded log runs its processors.
                log.wait(Duration::ZERO)?;
                std::thread::sleep(TICK);
            }
        }
        Ok(())
    }
}
