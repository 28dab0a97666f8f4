//! Creates the topics, and checks that they can still be replayed.

use crate::cluster::{Cluster, Diagnostics, MAX_STATE_BYTES, REQUEST_TIMEOUT, changelog_of};
use crate::producer::Sender;
use crate::reader::{Reader, TopicPartition};
use futures_executor::block_on;
use proofline_core::{LogError, Topology};
use proofline_schemas::events::{Context, Position, TopologyApplied};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::types::RDKafkaErrorCode;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const DEPLOYMENT_TOPIC: &str = "deployment";
/// A worker whose disk is older than the tombstones would bring deleted state back, so they stay for ten years.
const TOMBSTONE_MILLIS: &str = "315360000000";
const CREATION_TIMEOUT: Duration = Duration::from_secs(120);
const METADATA_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// Asks for the brokers' own replication factor.
const DEFAULT_REPLICATION: i32 = -1;

/// A topic, and the settings that it must have.
struct TopicSpec {
    name: String,
    partitions: i32,
    settings: Vec<(&'static str, String)>,
}

impl Cluster {
    fn wanted(&self, topology: &Topology) -> Vec<TopicSpec> {
        let owned = |settings: [(&'static str, &str); 3]| settings.map(|(key, value)| (key, value.to_owned())).into();
        let events = topology.topics().map(|topic| TopicSpec {
            partitions: topology.partitions_of(&topic),
            name: self.topic(&topic),
            settings: owned([
                ("cleanup.policy", "delete"),
                ("retention.ms", &topology.retention_ms.to_string()),
                ("retention.bytes", "-1"),
            ]),
        });
        let changelogs = topology.processors.iter().map(|spec| TopicSpec {
            name: self.topic(&changelog_of(&spec.name)),
            partitions: topology.tasks_of(spec),
            settings: owned([
                ("cleanup.policy", "compact"),
                ("delete.retention.ms", TOMBSTONE_MILLIS),
                ("max.message.bytes", MAX_STATE_BYTES),
            ]),
        });
        events.chain(changelogs).collect()
    }

    fn admin(&self) -> Result<AdminClient<Diagnostics>, LogError> {
        self.client(self.diagnostics.clone(), &[], &[])
    }

    /// The first record of the deployment topic, if `topology apply` has written one.
    pub(crate) fn deployment(
        &self,
        reader: &Reader,
        topics: &BTreeMap<String, i32>,
    ) -> Result<Option<TopologyApplied>, LogError> {
        if !topics.contains_key(&self.topic(DEPLOYMENT_TOPIC)) {
            return Ok(None);
        }
        let first = reader.read(&Position { topic: DEPLOYMENT_TOPIC.into(), partition: 0, offset: 0 }, 1)?.pop();
        let Some(first) = first else { return Ok(None) };
        let event = first.decode::<TopologyApplied>().map_err(|_| {
            LogError(format!("the topic {} is not Proofline's; set kafka.prefix", self.topic(DEPLOYMENT_TOPIC)))
        })?;
        Ok(Some(event.body))
    }

    /// Creates the topics that are missing, and returns their names. It never changes a topic that exists.
    pub fn apply(
        &self,
        mut topology: Topology,
        partitions: Option<i32>,
        replication: Option<i32>,
        deployment: String,
    ) -> Result<Vec<String>, LogError> {
        let reader = Reader::new(self)?;
        let existing = reader.topics()?;
        let applied = self.deployment(&reader, &existing)?;
        if let Some(applied) = &applied {
            topology.partitions = applied.partitions;
        } else if let Some(asked) = partitions {
            topology.partitions = asked;
        }
        if partitions.is_some_and(|asked| asked != topology.partitions) {
            let count = topology.partitions;
            return Err(LogError(format!(
                "the topics have {count} partitions, and another count would part each key from its state"
            )));
        }

        let missing: Vec<_> =
            self.wanted(&topology).into_iter().filter(|topic| !existing.contains_key(&topic.name)).collect();
        if !missing.is_empty() {
            self.create_topics(&missing, replication.unwrap_or(DEFAULT_REPLICATION))?;
            // Brokers learn of new topics a little after the controller has made them.
            let started = Instant::now();
            while started.elapsed() < CREATION_TIMEOUT && !self.all_have_leaders(&reader, &missing) {
                std::thread::sleep(METADATA_POLL_INTERVAL);
            }
        }
        self.verify(&reader, &topology)?;
        if applied.is_none() {
            let event = TopologyApplied { deployment, partitions: topology.partitions };
            Sender::plain(self)?.append(&topology.records_of(&Context::shared(), event)?)?;
        }
        Ok(missing.into_iter().map(|topic| topic.name).collect())
    }

    /// A topic that someone else has created in the meantime is no error.
    fn create_topics(&self, topics: &[TopicSpec], replication: i32) -> Result<(), LogError> {
        let mut new_topics = Vec::new();
        for topic in topics {
            let mut new_topic = NewTopic::new(&topic.name, topic.partitions, TopicReplication::Fixed(replication));
            for (key, value) in &topic.settings {
                new_topic = new_topic.set(key, value);
            }
            new_topics.push(new_topic);
        }
        let options =
            AdminOptions::new().request_timeout(Some(CREATION_TIMEOUT)).operation_timeout(Some(CREATION_TIMEOUT));
        let results =
            block_on(self.admin()?.create_topics(&new_topics, &options)).map_err(self.failed("create topics"))?;
        for (topic, code) in results.into_iter().filter_map(Result::err) {
            if code != RDKafkaErrorCode::TopicAlreadyExists {
                return Err(self.failed("create a topic")(format!("{topic}: {code}")));
            }
        }
        Ok(())
    }

    fn all_have_leaders(&self, reader: &Reader, topics: &[TopicSpec]) -> bool {
        let mut partitions = Vec::new();
        for wanted in topics {
            let topic = self.unprefixed(&wanted.name);
            partitions.extend((0..wanted.partitions).map(|partition| TopicPartition { topic, partition }));
        }
        reader.topics().is_ok_and(|known| topics.iter().all(|topic| known.contains_key(&topic.name)))
            && reader.ends(&partitions).is_ok()
    }

    /// Fails, naming each fault, if a topic is missing or has a partition count or retention that would break replay.
    pub(crate) fn verify(&self, reader: &Reader, topology: &Topology) -> Result<(), LogError> {
        let existing = reader.topics()?;
        let mut faults = Vec::new();
        let (present, absent): (Vec<_>, Vec<_>) =
            self.wanted(topology).into_iter().partition(|topic| existing.contains_key(&topic.name));
        for topic in &absent {
            faults.push(format!("{} is missing, so run `proofline topology apply`", topic.name));
        }
        let resources: Vec<_> = present.iter().map(|topic| ResourceSpecifier::Topic(&topic.name)).collect();
        let options = AdminOptions::new().request_timeout(Some(REQUEST_TIMEOUT));
        let described =
            block_on(self.admin()?.describe_configs(&resources, &options)).map_err(self.failed("describe topics"))?;
        for (TopicSpec { name, partitions, settings }, config) in present.iter().zip(described) {
            let config = config.map_err(self.failed("describe a topic"))?;
            let actual = existing[name];
            if actual != *partitions {
                faults.push(format!("{name} has {actual} partitions and must have {partitions}"));
            }
            for (key, wanted) in settings.iter().filter(|(key, _)| *key != "max.message.bytes") {
                let actual = config.get(key).and_then(|entry| entry.value.as_deref()).unwrap_or("nothing");
                if actual != wanted {
                    faults.push(format!("{name} has {key}={actual} and must have {wanted}"));
                }
            }
        }
        if faults.is_empty() {
            Ok(())
        } else {
            Err(LogError(format!("these topics would break replay: {}", faults.join("; "))))
        }
    }
}
