//! Progress on standard error, drawn only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::io::IsTerminal;
use std::time::{Duration, Instant};

/// After this long with nothing moving, a command that waits for workers says so.
const STALL: Duration = Duration::from_secs(20);

pub fn bar(message: &str) -> ProgressBar {
    if !std::io::stderr().is_terminal() || super::is_logging() {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{spinner} {bar:24} {percent:>3}% {elapsed:>3} {wide_msg}");
    let bar = ProgressBar::new(1).with_style(style.unwrap_or(ProgressStyle::default_bar()));
    let bar = bar.with_message(super::plain(message)).with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

/// A bar for work that the pipeline does.
pub struct Waiting {
    bar: ProgressBar,
    last: (String, u64),
    /// When something last moved. `None` where no workers are waited for, and once the hint has been given.
    moved: Option<Instant>,
}

impl Waiting {
    pub fn new(on_kafka: bool) -> Self {
        Self { bar: bar(""), last: Default::default(), moved: on_kafka.then(Instant::now) }
    }

    pub fn show(&mut self, message: &str, done: u64, total: u64) {
        if self.last != (message.to_owned(), done) {
            self.last = (message.to_owned(), done);
            self.moved = self.moved.map(|_| Instant::now());
            self.bar.set_message(super::plain(message));
            self.bar.set_length(total.max(1));
            self.bar.set_position(done);
        }
        if self.moved.take_if(|moved| moved.elapsed() > STALL).is_some() {
            self.bar.suspend(|| {
                super::note("Still waiting", "for the workers; `proofline topology status` shows which stage is behind")
            });
        }
    }

    /// For `LogExt::settle`.
    pub fn backlog(&mut self, processor: &str, backlog: i64) {
        let is_same_stage = self.last.0.ends_with(processor);
        let total = self.bar.length().filter(|_| is_same_stage).unwrap_or(0).max(backlog as u64);
        self.show(&format!("waiting for {processor}"), total - backlog as u64, total);
    }
}
