//! How to reach the brokers, and what things are called on them.

use proofline_core::LogError;
use rdkafka::config::{ClientConfig, FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::KafkaError;
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

/// How long the brokers may be silent before a call fails.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// A state value, such as the roots of one scan's findings, may be far larger than an event.
pub const MAX_STATE_BYTES: &str = "33554432";

#[derive(Clone)]
pub struct Cluster {
    brokers: String,
    prefix: String,
    properties: BTreeMap<String, String>,
    pub(crate) diagnostics: Diagnostics,
}

/// Keeps the last thing that a client said went wrong, because a time-out does not say why.
#[derive(Clone, Default)]
pub struct Diagnostics(Arc<Mutex<Option<String>>>);

impl Diagnostics {
    fn keep(&self, reason: &str) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(reason.to_owned());
    }

    fn take(&self) -> Option<String> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

impl ClientContext for Diagnostics {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!(?level, facility, message);
        // A failed connection is logged, and is not an error of the client.
        if facility == "FAIL" {
            self.keep(message.rsplit("]: ").next().unwrap_or(message));
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        use rdkafka::types::RDKafkaErrorCode::{AllBrokersDown, PartitionEOF};
        if !matches!(error.rdkafka_error_code(), Some(AllBrokersDown | PartitionEOF)) {
            tracing::debug!(%error, reason);
            self.keep(reason);
        }
    }
}

impl ConsumerContext for Diagnostics {}

/// librdkafka properties.
pub type Settings<'a> = &'a [(&'a str, &'a str)];

const CONSUMER: Settings = &[
    ("enable.auto.commit", "false"),
    ("enable.auto.offset.store", "false"),
    // Events are kept for ever, so an offset that is out of range means that some were lost.
    ("auto.offset.reset", "error"),
    ("allow.auto.create.topics", "false"),
];

impl Cluster {
    /// `properties` go to every client. They override Proofline's tuning, but nothing that correctness rests on.
    pub fn new(brokers: String, prefix: &str, properties: BTreeMap<String, String>) -> Self {
        Self { brokers, prefix: prefix.to_owned(), properties, diagnostics: Diagnostics::default() }
    }

    pub(crate) fn topic(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    pub(crate) fn unprefixed<'a>(&self, topic: &'a str) -> &'a str {
        topic.strip_prefix(&self.prefix).unwrap_or(topic)
    }

    pub(crate) fn group(&self, processor: &str) -> String {
        format!("{}proofline-{processor}", self.prefix)
    }

    pub(crate) fn client<X: ClientContext, C: FromClientConfigAndContext<X>>(
        &self,
        context: X,
        tuning: Settings,
        required: Settings,
    ) -> Result<C, LogError> {
        let common = [
            ("client.id", "proofline"),
            ("socket.nagle.disable", "true"),
            ("retry.backoff.ms", "10"),
            ("reconnect.backoff.max.ms", "1000"),
        ];
        let mut config = ClientConfig::new();
        config.set_log_level(RDKafkaLogLevel::Info);
        for &(key, value) in common.iter().chain(tuning) {
            config.set(key, value);
        }
        for (key, value) in &self.properties {
            config.set(key, value);
        }
        for &(key, value) in required {
            config.set(key, value);
        }
        config.set("bootstrap.servers", &self.brokers).create_with_context(context).map_err(|error| match error {
            // The error's own text repeats the value, which may be a password.
            KafkaError::ClientConfig(_, why, key, _) => LogError(format!("the Kafka setting {key} is refused: {why}")),
            other => LogError(format!("cannot make a Kafka client: {other}")),
        })
    }

    pub(crate) fn consumer<X: ConsumerContext>(
        &self,
        context: X,
        group: &str,
        tuning: Settings,
        required: Settings,
    ) -> Result<rdkafka::consumer::BaseConsumer<X>, LogError> {
        let group = self.group(group);
        self.client(
            context,
            tuning,
            &[CONSUMER, &[("group.id", &group), ("isolation.level", "read_committed")], required].concat(),
        )
    }

    /// A list of partitions, each with an offset.
    pub(crate) fn list<'a>(
        &self,
        entries: impl IntoIterator<Item = (&'a str, i32, Offset)>,
    ) -> Result<TopicPartitionList, LogError> {
        let mut list = TopicPartitionList::new();
        for (topic, partition, offset) in entries {
            list.add_partition_offset(&self.topic(topic), partition, offset)
                .map_err(self.failed("name a partition"))?;
        }
        Ok(list)
    }

    pub(crate) fn failed<E: std::fmt::Display>(&self, action: &'static str) -> impl Fn(E) -> LogError {
        move |error| {
            let last = self.diagnostics.take();
            let hint = last.map(|last| format!(" ({last})")).unwrap_or_default();
            LogError(format!("cannot {action} on the Kafka brokers at {}: {error}{hint}", self.brokers))
        }
    }

    pub(crate) fn unreachable(&self) -> LogError {
        let last = self.diagnostics.take();
        let why = last.unwrap_or(format!("no answer in {} seconds", REQUEST_TIMEOUT.as_secs()));
        LogError(format!(
            "cannot reach the Kafka brokers at {}: {why}; check --brokers and [kafka.client] in the config file",
            self.brokers
        ))
    }
}

pub fn changelog_of(processor: &str) -> String {
    format!("{processor}-changelog")
}
