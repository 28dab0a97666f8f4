//! Notes, errors and progress, on standard error.

use indicatif::{ProgressFinish, ProgressStyle};
use proofline_api::{NoProgress, ProgressBar, Reporter};
use proofline_text::{describe_error, plain};
use std::io::{IsTerminal, Write};
use std::time::Duration;

pub struct Terminal;

impl Reporter for Terminal {
    fn note(&self, label: &str, text: &str) {
        note(label, text);
    }

    fn progress(&self, message: &str) -> Box<dyn ProgressBar> {
        if !std::io::stderr().is_terminal() {
            return Box::new(NoProgress);
        }
        let style = ProgressStyle::with_template("{spinner} {bar:24} {percent:>3}% {elapsed:>3} {wide_msg}");
        let bar = indicatif::ProgressBar::new(1)
            .with_style(style.unwrap_or(ProgressStyle::default_bar()))
            .with_message(plain(message))
            .with_finish(ProgressFinish::AndClear);
        bar.enable_steady_tick(Duration::from_millis(100));
        Box::new(DrawnBar(bar))
    }
}

struct DrawnBar(indicatif::ProgressBar);

impl ProgressBar for DrawnBar {
    fn set_message(&self, message: &str) {
        self.0.set_message(plain(message));
    }

    fn set_position(&self, done: u64, total: u64) {
        self.0.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
    }

    fn suspend(&self, print: &dyn Fn()) {
        self.0.suspend(print);
    }
}

/// One line. A standard error that is closed changes no exit code.
pub fn note(label: &str, text: &str) {
    let _ = writeln!(std::io::stderr(), "{label} {}", plain(text));
}

/// Why the command ends. It is never a log line, which a log level could hide.
pub fn print_error(error: &anyhow::Error) {
    let label = console::style("error:").red().bold().for_stderr();
    note(&label.to_string(), &describe_error(error));
}
