//! Sends records, and knows that they arrived.

use crate::cluster::{Cluster, Diagnostics, MAX_STATE_BYTES, REQUEST_TIMEOUT, Settings};
use proofline_core::{LogError, Outgoing};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaError;
use rdkafka::message::{DeliveryResult, Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer, ProducerContext};
use rdkafka::types::RDKafkaErrorCode;
use rdkafka::{ClientContext, Message};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// The record header that holds the event's context as JSON.
pub const CONTEXT_HEADER: &str = "proofline-context";

const TUNING: Settings = &[("linger.ms", "1"), ("compression.type", "lz4")];
/// Proofline names each partition itself. The partitioner is set so that nothing else could choose otherwise.
const REQUIRED: Settings = &[
    ("enable.idempotence", "true"),
    ("partitioner", "murmur2_random"),
    ("message.max.bytes", MAX_STATE_BYTES),
    ("allow.auto.create.topics", "false"),
];

pub struct DeliveryReports {
    diagnostics: Diagnostics,
    outcome: Mutex<Outcome>,
}

#[derive(Default)]
struct Outcome {
    failure: Option<KafkaError>,
    /// The offset after the last changelog record.
    changelog_end: Option<i64>,
}

impl ClientContext for DeliveryReports {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.diagnostics.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.diagnostics.error(error, reason);
    }
}

impl ProducerContext for DeliveryReports {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult, (): ()) {
        let mut outcome = self.outcome.lock().unwrap_or_else(PoisonError::into_inner);
        match result {
            Ok(message) if message.topic().ends_with("-changelog") => {
                outcome.changelog_end = Some(message.offset() + 1)
            }
            Ok(_) => {}
            Err((error, _)) => {
                outcome.failure.get_or_insert(error.clone());
            }
        }
    }
}

pub struct Sender {
    cluster: Cluster,
    pub producer: BaseProducer<DeliveryReports>,
}

impl Sender {
    fn new(cluster: &Cluster, required: Settings) -> Result<Self, LogError> {
        let reports = DeliveryReports { diagnostics: cluster.diagnostics.clone(), outcome: Mutex::default() };
        Ok(Self {
            producer: cluster.client(reports, TUNING, &[REQUIRED, required].concat())?,
            cluster: cluster.clone(),
        })
    }

    pub fn plain(cluster: &Cluster) -> Result<Self, LogError> {
        Self::new(cluster, &[("message.timeout.ms", &REQUEST_TIMEOUT.as_millis().to_string())])
    }

    pub fn transactional(cluster: &Cluster, id: &str) -> Result<Self, LogError> {
        Self::new(cluster, &[("transactional.id", id)])
    }

    pub fn append(&self, records: &[Outgoing]) -> Result<(), LogError> {
        for record in records {
            self.send_event(record)?;
        }
        self.await_delivery(2 * REQUEST_TIMEOUT)?;
        Ok(())
    }

    pub fn send_event(&self, Outgoing { topic, partition, record }: &Outgoing) -> Result<(), LogError> {
        let context = record.context.as_ref().and_then(|context| serde_json::to_vec(context).ok());
        let headers =
            context.map(|json| OwnedHeaders::new().insert(Header { key: CONTEXT_HEADER, value: Some(&json) }));
        self.send(topic, *partition, &record.key, Some(&record.value), headers)
    }

    pub fn send(
        &self,
        topic: &str,
        partition: i32,
        key: &str,
        value: Option<&[u8]>,
        headers: Option<OwnedHeaders>,
    ) -> Result<(), LogError> {
        let topic = self.cluster.topic(topic);
        let mut record = BaseRecord { payload: value, headers, ..BaseRecord::to(&topic).partition(partition).key(key) };
        loop {
            match self.producer.send(record) {
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), unsent)) => record = unsent,
                sent => return sent.map_err(|(error, _)| self.cluster.failed("write")(error)),
            }
            self.producer.poll(Duration::from_millis(10));
        }
    }

    /// Waits for every record sent so far, and returns where the changelog now ends if any went there. The client's own
    /// flush polls in steps of 100 ms, which would be most of a commit's time.
    pub fn await_delivery(&self, timeout: Duration) -> Result<Option<i64>, LogError> {
        let started = Instant::now();
        while self.producer.in_flight_count() > 0 {
            if started.elapsed() > timeout {
                return Err(self.cluster.unreachable());
            }
            self.producer.poll(Duration::from_millis(1));
        }
        let outcome =
            std::mem::take(&mut *self.producer.context().outcome.lock().unwrap_or_else(PoisonError::into_inner));
        match outcome.failure {
            Some(error) => Err(self.cluster.failed("write")(error)),
            None => Ok(outcome.changelog_end),
        }
    }
}
