//! Records in the CVE JSON 5 format. They match no package, and lend their vectors and functions to findings.

use super::collection::{Parsed, latest};
use super::document::{Document, Input};
use super::{ImportFault, prose};
use crate::record::{Record, is_cve};
use proofline_schemas::advisory::{Sink, SinkOrigin};
use serde::Deserialize;
use std::collections::BTreeSet;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Cve {
    cve_metadata: Metadata,
    containers: Containers,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Metadata {
    cve_id: String,
    state: Option<String>,
    date_updated: Option<String>,
    date_published: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Containers {
    cna: Container,
    adp: Vec<Container>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Container {
    title: String,
    date_public: Option<String>,
    descriptions: Vec<Description>,
    affected: Vec<Product>,
    metrics: Vec<serde_json::Value>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Description {
    lang: String,
    value: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Product {
    #[serde(rename = "collectionURL")]
    collection_url: String,
    package_name: String,
    program_routines: Vec<Routine>,
}

#[derive(Deserialize)]
struct Routine {
    name: String,
}

pub fn read(input: &Input) -> Result<Option<Document>, ImportFault> {
    if !input.has_key("cveMetadata")? {
        return Ok(None);
    }
    let parsed = read_record(input.parse()?)?;
    Ok(Some(Document::Cve(parsed)))
}

fn read_record(Cve { cve_metadata: metadata, containers }: Cve) -> Result<Parsed, ImportFault> {
    if !is_cve(&metadata.cve_id) {
        return Err(ImportFault::damaged("its cveId is not a CVE"));
    }
    let cna = &containers.cna;
    let english = cna.descriptions.iter().find(|description| description.lang.starts_with("en"));
    let details = english.map_or("", |description| &description.value);
    let all = || [cna].into_iter().chain(&containers.adp);
    let routines: BTreeSet<_> = all().flat_map(|container| &container.affected).flat_map(Product::sinks).collect();
    let date = latest([&metadata.date_updated, &metadata.date_published, &cna.date_public]);
    let record = Record {
        cves: vec![metadata.cve_id.clone()],
        id: metadata.cve_id,
        summary: prose::summary(&cna.title, details),
        // The assigner's own rating comes before one that another party added.
        vectors: all().map(Container::vectors).find(|vectors| !vectors.is_empty()).unwrap_or_default(),
        sinks: if routines.is_empty() { prose::sinks(&cna.title, details) } else { routines.into_iter().collect() },
        ..Record::default()
    };
    let withdrawn = metadata.state.as_deref() == Some("REJECTED");
    Ok(Parsed { record, date, has_placeholder_date: date.is_none(), withdrawn, ..Parsed::default() })
}

impl Container {
    fn vectors(&self) -> Vec<String> {
        let mut vectors = Vec::new();
        for metric in &self.metrics {
            for version in ["cvssV4_0", "cvssV3_1", "cvssV3_0", "cvssV2_0"] {
                if let Some(vector) = metric[version]["vectorString"].as_str() {
                    vectors.push(vector.to_owned());
                }
            }
        }
        vectors
    }
}

impl Product {
    fn sinks(&self) -> impl Iterator<Item = Sink> {
        let is_go = self.collection_url.contains("go.dev") && !self.package_name.is_empty();
        self.program_routines.iter().map(move |routine| {
            let name = routine.name.trim().trim_end_matches("()");
            let name = if is_go { format!("{}.{name}", self.package_name) } else { name.to_owned() };
            Sink { name, origin: SinkOrigin::ProgramRoutines }
        })
    }
}
