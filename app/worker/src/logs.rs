//! The process's log.

use std::io::IsTerminal;

/// Logs go to standard error, as JSON unless that is a terminal.
pub fn start_logs(level: tracing::Level) {
    let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(level);
    if std::io::stderr().is_terminal() {
        logs.init();
    } else {
        logs.json().flatten_event(true).with_span_list(false).init();
    }
}
