//! How a use case tells its caller what is going on. It never prints by itself.

/// A command shows these on standard error. The server logs them, or returns them beside its answer.
pub trait Reporter: Send + Sync {
    /// One line: a label such as `warning:`, and a text that may come from an image or a feed.
    fn note(&self, label: &str, text: &str);

    /// Starts a progress bar, which ends when it is dropped.
    fn progress(&self, message: &str) -> Box<dyn ProgressBar>;

    fn warn(&self, text: &str) {
        self.note("warning:", text);
    }
}

pub trait ProgressBar: Send + Sync {
    fn set_message(&self, message: &str);

    fn set_position(&self, done: u64, total: u64);

    /// Takes the bar off the screen while `print` runs.
    fn suspend(&self, print: &dyn Fn());
}

/// For a caller that has no screen.
pub struct NoProgress;

impl ProgressBar for NoProgress {
    fn set_message(&self, _: &str) {}

    fn set_position(&self, _: u64, _: u64) {}

    fn suspend(&self, print: &dyn Fn()) {
        print();
    }
}
