//! The log on Apache Kafka.
//!
//! Each task (one processor, one partition) has a transactional producer of its own, whose id fences any earlier owner.
//! One transaction holds its output, its state changes on a compacted changelog topic, and its input offsets. A consumer
//! group only decides who runs which task; its member polls on a thread of its own, so no work can outlast the poll interval.

mod admin;
mod changelog;
mod cluster;
mod disposal;
mod log;
mod partition;
mod producer;
mod reader;
mod workers;

pub use cluster::Cluster;
pub use log::KafkaLog;
pub use workers::Workers;
