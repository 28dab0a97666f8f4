//! Creates the topics, and checks that they can still be replayed.

use crate::cluster::{Cluster, Diagnostics, MAX_STATE_BYTES, PATIENCE, changelog_of};
use crate::producer::Sender;
use crate::reader::Reader;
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
const CREATION_TIME: Duration = Duration::from_secs(120);

/// A topic, and the settings that it must have.
struct Wanted {
    name: String,
    partitions: i32,
    settings: Vec<(&'static str, String)>,
}

impl Cluster {
    fn wanted(&self, topology: &Topology) -> Vec<Wanted> {
        let owned = |settings: [(&'static str, &str); 3]| settings.map(|(key, value)| (key, value.to_owned())).into();
        let events = topology.topics().map(|topic| Wanted {
            partitions: topology.partitions_of(&topic),
            name: self.topic(&topic),
            settings: owned([
                ("cleanup.policy", "delete"),
                ("retention.ms", &topology.retention_ms.to_string()),
                ("retention.bytes", "-1"),
            ]),
        });
        let changelogs = topology.processors.iter().map(|spec| Wanted {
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
        let decoded = first.map(|first| first.decode::<TopologyApplied>().map(|event| event.body)).transpose();
        decoded.map_err(|_| {
            LogError(format!("the topic {} is not Proofline's; set kafka.prefix", self.topic(DEPLOYMENT_TOPIC)))
        })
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
        topology.partitions =
            applied.as_ref().map(|applied| applied.partitions).or(partitions).unwrap_or(topology.partitions);
        if partitions.is_some_and(|asked| asked != topology.partitions) {
            let count = topology.partitions;
            return Err(LogError(format!(
                "the topics have {count} partitions, and another count would part each key from its state"
            )));
        }

        let missing: Vec<_> =
            self.wanted(&topology).into_iter().filter(|topic| !existing.contains_key(&topic.name)).collect();
        let new_topics: Vec<_> = missing
            .iter()
            .map(|topic| {
                let bare =
                    NewTopic::new(&topic.name, topic.partitions, TopicReplication::Fixed(replication.unwrap_or(-1)));
                topic.settings.iter().fold(bare, |new, (key, value)| new.set(key, value))
            })
            .collect();
        if !new_topics.is_empty() {
            let options =
                AdminOptions::new().request_timeout(Some(CREATION_TIME)).operation_timeout(Some(CREATION_TIME));
            let results =
                block_on(self.admin()?.create_topics(&new_topics, &options)).map_err(self.failed("create topics"))?;
            let mut refusals = results.into_iter().filter_map(Result::err);
            if let Some((topic, code)) = refusals.find(|(_, code)| *code != RDKafkaErrorCode::TopicAlreadyExists) {
                return Err(self.failed("create a topic")(format!("{topic}: {code}")));
            }
        }
        // Brokers learn of new topics a little after the controller has made them.
        let started = Instant::now();
        while !missing.is_empty() && started.elapsed() < CREATION_TIME && !self.all_have_leaders(&reader, &missing) {
            std::thread::sleep(Duration::from_millis(200));
        }
        self.verify(&reader, &topology)?;
        if applied.is_none() {
            let event = TopologyApplied { deployment, partitions: topology.partitions };
            Sender::plain(self)?.append(&topology.records_of(&Context::shared(), event)?)?;
        }
        Ok(missing.into_iter().map(|topic| topic.name).collect())
    }

    fn all_have_leaders(&self, reader: &Reader, topics: &[Wanted]) -> bool {
        let places: Vec<_> = topics
            .iter()
            .flat_map(|topic| (0..topic.partitions).map(|at| (self.unprefixed(&topic.name), at)))
            .collect();
        reader.topics().is_ok_and(|known| topics.iter().all(|topic| known.contains_key(&topic.name)))
            && reader.ends(&places).is_ok()
    }

    /// Fails, naming each fault, if a topic is missing or has a partition count or retention that would break replay.
    pub(crate) fn verify(&self, reader: &Reader, topology: &Topology) -> Result<(), LogError> {
        let (existing, mut faults) = (reader.topics()?, Vec::new());
        let (present, absent): (Vec<_>, Vec<_>) =
            self.wanted(topology).into_iter().partition(|topic| existing.contains_key(&topic.name));
        faults
            .extend(absent.iter().map(|topic| format!("{} is missing, so run `proofline topology apply`", topic.name)));
        let resources: Vec<_> = present.iter().map(|topic| ResourceSpecifier::Topic(&topic.name)).collect();
        let options = AdminOptions::new().request_timeout(Some(PATIENCE));
        let described =
            block_on(self.admin()?.describe_configs(&resources, &options)).map_err(self.failed("describe topics"))?;
        for (Wanted { name, partitions, settings }, config) in present.iter().zip(described) {
            let (config, actual) = (config.map_err(self.failed("describe a topic"))?, existing[name]);
            faults.extend(
                (actual != *partitions).then(|| format!("{name} has {actual} partitions and must have {partitions}")),
            );
            for (key, wanted) in settings.iter().filter(|(key, _)| *key != "max.message.bytes") {
                let actual = config.get(key).and_then(|entry| entry.value.as_deref()).unwrap_or("nothing");
                faults.extend((actual != wanted).then(|| format!("{name} has {key}={actual} and must have {wanted}")));
            }
        }
        if faults.is_empty() {
            Ok(())
        } else {
            Err(LogError(format!("these topics would break replay: {}", faults.join("; "))))
        }
    }
}
