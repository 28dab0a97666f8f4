//! Analyses an image again, with no state, cache or memo from before, and compares each stage's node.

use anyhow::{Context as _, Result, bail, ensure};
use proofline_blobs::Blobs;
use proofline_core::{InMemoryState, Incoming, Outgoing, Topology};
use proofline_image::LayerStore;
use proofline_image::registry::{ImageName, Registries};
use proofline_pipeline::{analysis_stage, analyzer_versions};
use proofline_proof::breakdown::{Mismatch, first_difference};
use proofline_schemas::RequestId;
use proofline_schemas::assessment::Analysis;
use proofline_schemas::events::{Context, GraphBuilt, Position, ScanRequested, SourceKind};
use proofline_schemas::graph::AssembledImage;
use proofline_schemas::policy::Policy;
use std::collections::{BTreeMap, VecDeque};

/// The cache is deleted afterwards, so it has no limit to speak of.
const CACHE_BYTES: u64 = 1 << 40;

/// What the recorded analysis was made with, beside the image.
pub(crate) struct Options {
    pub platform: String,
    /// The scan's own, if it had one.
    pub policy: Option<Policy>,
    pub registries: Registries,
}

/// For an analysis whose blobs are in `store`.
pub fn compare_stored(store: &LayerStore, recorded: &Analysis, image: &str) -> Result<Option<Mismatch>> {
    let blobs = store.blobs();
    let options = Options {
        platform: blobs.get_json::<AssembledImage>(recorded.graph)?.platform,
        policy: recorded.subject.options.policy.map(|blob| blobs.get_json(blob)).transpose()?,
        registries: store.registries().clone(),
    };
    compare(recorded, image, options)
}

pub(crate) fn compare(recorded: &Analysis, image: &str, options: Options) -> Result<Option<Mismatch>> {
    let subject = &recorded.subject;
    ensure_same_analyzers(&subject.analyzers)?;
    let scratch = tempfile::tempdir().context("cannot make a temporary directory")?;
    let blobs = Blobs::in_directory(&scratch.path().join("blobs"));
    if let Some(policy) = &options.policy {
        blobs.put_json(policy)?;
    }
    let store = LayerStore::new(blobs, &scratch.path().join("cache"), CACHE_BYTES).with_registries(options.registries);

    let mut source = proofline_image::acquire(image, &store)?;
    if source.kind == SourceKind::Registry {
        // The tag may have moved on.
        let ImageName { host, repository, .. } = source.location.parse()?;
        source.location = format!("{host}/{repository}@{}", subject.image_digest);
    }
    let request = ScanRequested {
        reference: image.to_owned(),
        source,
        platform: if options.platform.contains('/') { Some(options.platform) } else { None },
        options: subject.options.clone(),
        requested_at: subject.created_at,
        force: true,
    };
    let context = Context { request_id: Some(RequestId::default()), ..Context::of_tenant(&subject.tenant) };
    let again = analyse(&store, &context, request)?;
    Ok(first_difference("analysis", &recorded.stages, &again.stages))
}

fn ensure_same_analyzers(recorded: &BTreeMap<String, i32>) -> Result<()> {
    let ours = analyzer_versions();
    for name in recorded.keys().chain(ours.keys()) {
        ensure!(
            recorded.get(name) == ours.get(name),
            "the image was analysed by another version of the analyzer {name}; a deep replay needs the release that scanned it"
        );
    }
    Ok(())
}

/// Passes each event to the stages that read its topic, until the image is assembled.
fn analyse(store: &LayerStore, context: &Context, request: ScanRequested) -> Result<Analysis> {
    let topology = Topology::standard();
    let mut states = BTreeMap::<&str, InMemoryState>::new();
    let mut queue = VecDeque::from(topology.records_of(context, request)?);
    while let Some(Outgoing { topic, partition, record }) = queue.pop_front() {
        let input = Incoming { position: Position { topic, partition, offset: 0 }, record };
        if input.is::<GraphBuilt>() {
            return Ok(input.decode::<GraphBuilt>()?.body.analysis);
        }
        for spec in topology.processors.iter().filter(|spec| spec.inputs.contains(&input.position.topic)) {
            if let Some(stage) = analysis_stage(&spec.name, store) {
                let state = states.entry(&spec.name).or_default();
                queue.extend(state.process(&topology, spec, &*stage, &input)?);
            }
        }
    }
    bail!("the analysis ended with no graph")
}
