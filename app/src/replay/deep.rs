//! Analyses an image again, with no state, cache or memo from before, and compares each stage's node.

use crate::pipeline::{analysis_stage, analyzer_versions};
use crate::site::Site;
use anyhow::{Context as _, Result, bail};
use proofline_blobs::Blobs;
use proofline_core::{InMemoryState, Incoming, Outgoing, Topology};
use proofline_image::LayerStore;
use proofline_image::registry::{ImageName, Registries};
use proofline_proof::ledger::{Mismatch, first_difference};
use proofline_schemas::RequestId;
use proofline_schemas::assessment::Analysis;
use proofline_schemas::events::{Context, GraphBuilt, Position, ScanRequested, SourceKind};
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::policy::Policy;
use std::collections::{BTreeMap, VecDeque};

/// It is deleted afterwards, so it only has to hold one image.
const CACHE_BYTES: u64 = 1 << 40;

/// What the recorded analysis was made with, beside the image.
pub struct Setting {
    pub platform: String,
    /// The scan's own, if it had one.
    pub policy: Option<Policy>,
    pub registries: Registries,
}

pub fn of_site(site: &Site, recorded: &Analysis, image: &str) -> Result<Option<Mismatch>> {
    let setting = Setting {
        platform: site.blobs().get_json::<ImageGraph>(recorded.graph)?.platform,
        policy: recorded.subject.options.policy.map(|blob| site.blobs().get_json(blob)).transpose()?,
        registries: site.parts.store.registries().clone(),
    };
    compare(recorded, image, setting)
}

pub fn compare(recorded: &Analysis, image: &str, setting: Setting) -> Result<Option<Mismatch>> {
    let (subject, ours) = (&recorded.subject, analyzer_versions());
    if let Some(name) =
        subject.analyzers.keys().chain(ours.keys()).find(|name| subject.analyzers.get(*name) != ours.get(*name))
    {
        bail!(
            "the image was analysed by another version of the analyzer {name}; a deep replay needs the release that scanned it"
        );
    }
    let scratch = tempfile::tempdir().context("cannot make a temporary directory")?;
    let blobs = Blobs::in_directory(&scratch.path().join("blobs"));
    setting.policy.iter().try_for_each(|policy| blobs.put_json(policy).map(drop))?;
    let store = LayerStore::new(blobs, &scratch.path().join("cache"), CACHE_BYTES).with_registries(setting.registries);

    let mut source = proofline_image::acquire(image, &store)?;
    if source.kind == SourceKind::Registry {
        // The tag may have moved on.
        let ImageName { host, repository, .. } = source.location.parse()?;
        source.location = format!("{host}/{repository}@{}", subject.image_digest);
    }
    let request = ScanRequested {
        reference: image.to_owned(),
        source,
        platform: Some(setting.platform).filter(|platform| platform.contains('/')),
        options: subject.options.clone(),
        requested_at: subject.created_at,
        force: true,
    };
    let context = Context { request_id: Some(RequestId::default()), ..Context::of_tenant(&subject.tenant) };
    Ok(first_difference("analysis", &recorded.stages, &analyse(&store, &context, request)?.stages))
}

/// Passes each event to the stages that read its topic, until the graph is built.
fn analyse(store: &LayerStore, context: &Context, request: ScanRequested) -> Result<Analysis> {
    let (topology, mut states) = (Topology::standard(), BTreeMap::<_, InMemoryState>::new());
    let mut queue = VecDeque::from(topology.records_of(context, request)?);
    while let Some(Outgoing { topic, partition, record }) = queue.pop_front() {
        let input = Incoming { position: Position { topic, partition, offset: 0 }, record };
        if input.is::<GraphBuilt>() {
            return Ok(input.decode::<GraphBuilt>()?.body.analysis);
        }
        for spec in topology.processors.iter().filter(|spec| spec.inputs.contains(&input.position.topic)) {
            let Some(stage) = analysis_stage(&spec.name, store) else { continue };
            queue.extend(states.entry(&spec.name).or_default().process(&topology, spec, &*stage, &input)?);
        }
    }
    bail!("the analysis ended with no graph")
}
