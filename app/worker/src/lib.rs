//! A long-running process: its processors, logs, metrics and health checks. `proofline run` is one, and so is the server.

mod logs;
mod monitor;
mod probes;
mod work;

pub use logs::start_logs;
pub use monitor::{METRICS_MEDIA_TYPE, Monitor};
pub use work::{choose_processors, run_worker, work_until_stopped};
