//! Waiting for the processors.

use crate::instance::Instance;
use anyhow::Result;
use proofline_api::ProgressBar;
use proofline_core::{Log, LogExt};
use std::time::{Duration, Instant};

/// After this long with nothing moving, a use case that waits for workers says so.
const STALL: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(100);

/// A progress bar for work that the processors do.
pub struct Waiting<'a> {
    instance: &'a Instance,
    bar: Box<dyn ProgressBar>,
    message: String,
    done: u64,
    total: u64,
    last_moved: Instant,
    /// Only workers can be absent, and the hint is given once.
    may_hint: bool,
}

impl<'a> Waiting<'a> {
    pub fn new(instance: &'a Instance) -> Self {
        Self {
            instance,
            bar: instance.reporter.progress(""),
            message: String::new(),
            done: 0,
            total: 0,
            last_moved: Instant::now(),
            may_hint: instance.is_on_kafka(),
        }
    }

    pub fn show(&mut self, message: &str, done: u64, total: u64) {
        if message != self.message || done != self.done {
            self.message = message.to_owned();
            self.done = done;
            self.total = total.max(1);
            self.last_moved = Instant::now();
            self.bar.set_message(message);
            self.bar.set_position(done, self.total);
        }
        if self.may_hint && self.last_moved.elapsed() > STALL {
            self.may_hint = false;
            let hint = "for the workers; `proofline topology status` shows which stage is behind";
            self.bar.suspend(&|| self.instance.reporter.note("Still waiting", hint));
        }
    }

    pub fn show_backlog(&mut self, processor: &str, backlog: i64) {
        let message = format!("waiting for {processor}");
        let backlog = backlog as u64;
        let total = if message == self.message { self.total.max(backlog) } else { backlog };
        self.show(&message, total - backlog, total);
    }
}

/// Waits until each of `processors` in turn has consumed what waits for it.
pub fn settle(instance: &Instance, processors: &[&str]) -> Result<()> {
    let log = instance.log()?;
    let mut waiting = Waiting::new(instance);
    Ok(log.settle(processors, &mut |processor, backlog| waiting.show_backlog(processor, backlog))?)
}

/// Lets the processors work until `check` gives a value. `None` once `timeout` has passed.
pub fn poll<T>(log: &dyn Log, timeout: Duration, mut check: impl FnMut() -> Result<Option<T>>) -> Result<Option<T>> {
    let started = Instant::now();
    loop {
        let found = check()?;
        if found.is_some() || started.elapsed() >= timeout {
            return Ok(found);
        }
        log.wait(POLL)?;
    }
}

pub fn is_idle(log: &dyn Log, processor: &str) -> Result<bool> {
    Ok(log.lag(processor)?.iter().all(|lag| lag.next == lag.end))
}
