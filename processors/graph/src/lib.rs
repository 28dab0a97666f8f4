//! Joins an image's layers, and builds its final tree, inventory, entry trace and load closure.

mod files;
mod inventory;
mod keeper;
mod opacity;
mod ownership;
mod reach;
mod recall;
mod reuse;

pub use ownership::owners;

use files::ImageFiles;
use proofline_core::{Fault, Incoming, Processor, Step};
use proofline_image::LayerStore;
use proofline_proof::ledger::{input_node, restamped};
use proofline_schemas::assessment::Analysis;
use proofline_schemas::events::*;
use proofline_schemas::graph::{ImageGraph, ImagePlan};
use proofline_schemas::layer::LayerContents;
use proofline_schemas::proof::ProofNode;
use proofline_schemas::{BlobHash, Digest};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const VERSION: i32 = 1;

pub struct Graph {
    pub store: LayerStore,
}

/// An event that a request's join has seen.
#[derive(Serialize, Deserialize)]
struct Arrived<E> {
    event: E,
    node: ProofNode,
    position: Position,
}

/// What a request has gathered so far. Its plan and its layers come in any order.
#[derive(Default, Serialize, Deserialize)]
struct Join {
    plan: Option<Arrived<ScanPlanned>>,
    layers: BTreeMap<Digest, Arrived<EntropyComputed>>,
    /// One of its layers was refused, so the rest are dropped as they come.
    refused: bool,
}

fn arrival<E: Event>(input: &Incoming) -> Result<Arrived<E>, Fault> {
    let Envelope { header, body: event } = input.decode()?;
    let node = header.node.ok_or(Fault::SetAside("the event has no proof node".into()))?;
    Ok(Arrived { event, node, position: input.position.clone() })
}

fn scan_key(subject: &Subject) -> String {
    format!("scan/{}", subject.scan_id)
}

impl Processor for Graph {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let (context, refused) = if input.is::<RequestFailed>() {
            let Envelope { header, body } = input.decode::<RequestFailed>()?;
            if body.retriable || header.context.scan_id.is_none() {
                return Ok(());
            }
            (header.context, true)
        } else if input.is::<ScanPlanned>() {
            (input.decode::<ScanPlanned>()?.header.context, false)
        } else {
            (input.decode::<EntropyComputed>()?.header.context, false)
        };
        let key = format!("join/{}", context.request_id.unwrap_or_default());
        let mut join: Join = step.get(&key)?.unwrap_or_default();
        if refused || join.refused {
            join = Join { refused: true, ..Join::default() };
        } else if input.is::<ScanPlanned>() {
            join.plan = Some(arrival(input)?);
        } else {
            let layer = arrival::<EntropyComputed>(input)?;
            join.layers.insert(layer.event.layer.digest, layer);
        }
        let is_whole = |plan: &mut Arrived<ScanPlanned>| {
            plan.event.layers.iter().all(|layer| join.layers.contains_key(&layer.digest))
        };
        let Some(plan) = join.plan.take_if(is_whole) else {
            step.put(key, &join);
            return Ok(());
        };
        step.delete(key);
        let layers: Vec<_> = plan.event.layers.iter().filter_map(|layer| join.layers.remove(&layer.digest)).collect();
        step.also_caused_by(plan.position.clone());
        layers.iter().for_each(|layer| step.also_caused_by(layer.position.clone()));
        self.answer(&context, plan, &layers, step)
    }
}

impl Graph {
    fn answer(
        &self,
        context: &Context,
        plan: Arrived<ScanPlanned>,
        layers: &[Arrived<EntropyComputed>],
        step: &mut Step,
    ) -> Result<(), Fault> {
        let key = scan_key(&plan.event.subject);
        let analysis = match step.get::<Analysis>(&key)? {
            Some(known) if !plan.event.force && self.is_intact(known.graph) => known,
            known => {
                // A scan keeps the time of its first request.
                let subject = known.map_or(plan.event.subject, |known| known.subject);
                let events: Vec<_> = layers.iter().map(|layer| &layer.event).collect();
                let graph =
                    self.build(self.store.blobs().get_document(&plan.event.plan)?, &events, plan.event.force)?;
                let own = input_node("graph", subject.stamp(), "in:graph", "graph.v1", vec![format!("graph:{graph}")]);
                let by_layer = layers.iter().flat_map(|layer| [&layer.event.extract_node, &layer.node]);
                let nodes = [&plan.node].into_iter().chain(by_layer).chain([&own]);
                let analysis =
                    Analysis { stages: nodes.map(|node| restamped(node, subject.stamp())).collect(), subject, graph };
                step.put(key, &analysis);
                analysis
            }
        };
        step.emit(context, analysis.stages.last().cloned(), GraphBuilt { analysis, asked: plan.event.asked })
    }

    /// Whether the graph, and the call graph that it names, can still be read.
    fn is_intact(&self, graph: BlobHash) -> bool {
        let blobs = self.store.blobs();
        blobs
            .get_json::<ImageGraph>(graph)
            .is_ok_and(|graph| graph.closure.graph.is_none_or(|calls| blobs.check(calls).is_ok()))
    }

    fn build(&self, plan: ImagePlan, layers: &[&EntropyComputed], force: bool) -> Result<BlobHash, Fault> {
        let blobs = self.store.blobs();
        let contents = layers.par_iter().map(|layer| Ok((layer.layer.digest, blobs.get_json(layer.contents)?)));
        let contents: BTreeMap<Digest, LayerContents> = contents.collect::<Result<_, Fault>>()?;
        let files = ImageFiles::new(&self.store, &plan.layers, layers, &contents)?;

        let (closure, (mut inventory, opacity)) = rayon::join(
            || reach::trace(&files, &plan.launch, blobs, force),
            || (inventory::collect(&files, &plan.declared), opacity::summarize(blobs, layers, &files)),
        );
        // A large image's listings would otherwise be held while its graph is written.
        drop(files);
        drop(contents);
        let reuse::Traced { mut closure, kept_files } = closure?;
        let (layers, opaque_files) = opacity?;
        opacity::mark_packed(&mut closure, &opaque_files);
        let usage = inventory.mark_usage(&closure);
        let inventory::Inventory { distribution, components, mut gaps, .. } = inventory;
        let components = components.into_values().collect();
        gaps.extend(plan.skipped);
        gaps.sort();
        gaps.dedup();
        let ImagePlan { platform, launch, .. } = plan;
        let schema = "proofline/graph@1".into();
        let graph = ImageGraph {
            schema,
            platform,
            launch,
            distribution,
            layers,
            components,
            usage,
            closure,
            kept_files,
            opaque_files,
            gaps,
        };
        Ok(blobs.put_json(&graph)?)
    }
}
