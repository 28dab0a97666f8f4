//! Stopping when the process is told to.

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// As for any other fault.
const EXIT_CODE_OF_A_FORCED_STOP: i32 = 2;

/// Is set by SIGTERM or SIGINT. A second signal ends the process, with no wait for the work in hand.
pub struct StopSignal(Arc<AtomicBool>);

impl StopSignal {
    pub fn register() -> Result<Self> {
        let is_set = Arc::new(AtomicBool::new(false));
        for signal in [SIGTERM, SIGINT] {
            signal_hook::flag::register_conditional_shutdown(signal, EXIT_CODE_OF_A_FORCED_STOP, is_set.clone())?;
            signal_hook::flag::register(signal, is_set.clone())?;
        }
        Ok(Self(is_set))
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
