//! Where a use case's notes go on a server.

use proofline_api::{NoProgress, ProgressBar, Reporter};
use proofline_service::sync::lock;
use proofline_text::plain;
use std::sync::Mutex;

/// Writes them to the server's log.
pub struct LogReporter;

impl Reporter for LogReporter {
    fn note(&self, label: &str, text: &str) {
        tracing::info!("{label} {}", plain(text));
    }

    fn warn(&self, text: &str) {
        tracing::warn!("warning: {}", plain(text));
    }

    fn progress(&self, _: &str) -> Box<dyn ProgressBar> {
        Box::new(NoProgress)
    }
}

/// Keeps them for the caller of one request.
#[derive(Default)]
pub struct CollectingReporter {
    notes: Mutex<Vec<String>>,
}

impl CollectingReporter {
    pub fn take_notes(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.notes))
    }
}

impl Reporter for CollectingReporter {
    fn note(&self, label: &str, text: &str) {
        lock(&self.notes).push(format!("{label} {}", plain(text)));
    }

    fn progress(&self, _: &str) -> Box<dyn ProgressBar> {
        Box::new(NoProgress)
    }
}
