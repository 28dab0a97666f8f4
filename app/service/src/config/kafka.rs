//! The `[kafka]` table of the config file.

use serde::Deserialize;
use std::collections::BTreeMap;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KafkaSettings {
    pub brokers: Option<String>,
    /// Put before every topic, group and transactional id, so that deployments can share a cluster.
    pub prefix: String,
    /// librdkafka properties, such as `security.protocol`.
    client: toml::Table,
}

impl KafkaSettings {
    /// TOML reads `a.b = 1` as a table, so the dots are put back.
    pub fn client_properties(&self) -> BTreeMap<String, String> {
        let mut properties = BTreeMap::new();
        let mut pending = Vec::from_iter(self.client.clone());
        while let Some((key, value)) = pending.pop() {
            let text = match value {
                toml::Value::Table(table) => {
                    pending.extend(table.into_iter().map(|(part, value)| (format!("{key}.{part}"), value)));
                    continue;
                }
                toml::Value::String(text) => text,
                toml::Value::Integer(number) => number.to_string(),
                toml::Value::Boolean(flag) => flag.to_string(),
                // No property takes these, and librdkafka's refusal names the key.
                other => format!("{other:?}"),
            };
            properties.insert(key, text);
        }
        properties
    }
}
