//! `--follow`: repeats a consumer's round until the process is told to stop.

use crate::instance::Instance;
use crate::signals::StopSignal;
use anyhow::Result;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);
const PAUSE_AFTER_A_FAILURE: Duration = Duration::from_secs(15);

/// A round that fails is reported and tried again: whatever it missed is still in the log.
pub fn repeat(
    instance: &Instance,
    stop: &StopSignal,
    pause: Duration,
    mut round: impl FnMut() -> Result<()>,
) -> Result<()> {
    let log = instance.log()?;
    while !stop.is_set() {
        let pause = match round() {
            Ok(()) => pause,
            Err(error) => {
                instance.reporter.warn(&format!("{error}; trying again"));
                PAUSE_AFTER_A_FAILURE
            }
        };
        let next_round = Instant::now() + pause;
        while !stop.is_set() && Instant::now() < next_round {
            // The process that holds the embedded log runs its processors.
            log.wait(Duration::ZERO)?;
            std::thread::sleep(TICK);
        }
    }
    Ok(())
}
