//! Joins an image's layers, and builds its final tree, inventory, entry trace and load closure.

mod archiver;
mod files;
mod inventory;
mod opacity;
mod ownership;
mod reach;
mod restore;
mod reuse;

pub use ownership::{Ownership, owners};

use files::ImageFiles;
use proofline_core::{Fault, Incoming, Processor, StateStore, Step};
use proofline_image::LayerStore;
use proofline_proof::breakdown::{input_node, restamped};
use proofline_schemas::assessment::Analysis;
use proofline_schemas::events::*;
use proofline_schemas::graph::{AssembledImage, ImagePlan};
use proofline_schemas::layer::LayerContents;
use proofline_schemas::proof::ProofNode;
use proofline_schemas::{BlobHash, Digest, RequestId, ScanId};
use rayon::prelude::*;
use reuse::Reuse;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const VERSION: i32 = 1;

/// The analysis of each scan whose image has been assembled.
pub static SCANS: StateStore<ScanId, Analysis> = StateStore::new("graph", "scan/");
/// The requests that still wait for their plan or for a layer.
static JOINS: StateStore<RequestId, Join> = StateStore::new("graph", "join/");

pub struct GraphProcessor {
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

impl Join {
    fn refused() -> Self {
        Self { refused: true, ..Self::default() }
    }

    /// Takes the plan out once all of its layers have arrived.
    fn take_plan_if_complete(&mut self) -> Option<Arrived<ScanPlanned>> {
        self.plan.take_if(|plan| plan.event.layers.iter().all(|layer| self.layers.contains_key(&layer.digest)))
    }
}

impl Processor for GraphProcessor {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let is_failure = input.is::<RequestFailed>();
        let context = if is_failure {
            let Envelope { header, body } = input.decode::<RequestFailed>()?;
            if body.retriable || header.context.scan_id.is_none() {
                return Ok(());
            }
            header.context
        } else if input.is::<ScanPlanned>() {
            input.decode::<ScanPlanned>()?.header.context
        } else {
            input.decode::<EntropyComputed>()?.header.context
        };
        let request = context.request_id.unwrap_or_default();
        let mut join = JOINS.get(step, &request)?.unwrap_or_default();
        if is_failure || join.refused {
            join = Join::refused();
        } else if input.is::<ScanPlanned>() {
            join.plan = Some(arrival(input)?);
        } else {
            let layer = arrival::<EntropyComputed>(input)?;
            join.layers.insert(layer.event.layer.digest, layer);
        }
        let Some(plan) = join.take_plan_if_complete() else {
            JOINS.put(step, &request, &join);
            return Ok(());
        };
        JOINS.delete(step, &request);
        let layers: Vec<_> = plan.event.layers.iter().filter_map(|layer| join.layers.remove(&layer.digest)).collect();
        step.also_caused_by(plan.position.clone());
        for layer in &layers {
            step.also_caused_by(layer.position.clone());
        }
        self.answer(&context, plan, &layers, step)
    }
}

impl GraphProcessor {
    fn answer(
        &self,
        context: &Context,
        plan: Arrived<ScanPlanned>,
        layers: &[Arrived<EntropyComputed>],
        step: &mut Step,
    ) -> Result<(), Fault> {
        let scan = plan.event.subject.scan_id;
        let analysis = match SCANS.get(step, &scan)? {
            Some(known) if !plan.event.force && self.is_intact(known.graph) => known,
            known => {
                // A scan keeps the time of its first request.
                let subject = match known {
                    Some(known) => known.subject,
                    None => plan.event.subject.clone(),
                };
                let analysis = self.analyse(subject, &plan, layers)?;
                SCANS.put(step, &scan, &analysis);
                analysis
            }
        };
        step.emit(context, analysis.stages.last().cloned(), GraphBuilt { analysis, asked: plan.event.asked })
    }

    /// Assembles the image, and lists the proof node of each stage that led to it.
    fn analyse(
        &self,
        subject: Subject,
        plan: &Arrived<ScanPlanned>,
        layers: &[Arrived<EntropyComputed>],
    ) -> Result<Analysis, Fault> {
        let events: Vec<_> = layers.iter().map(|layer| &layer.event).collect();
        let reuse = if plan.event.force { Reuse::Never } else { Reuse::Allowed };
        let image = self.assemble(self.store.blobs().get_document(&plan.event.plan)?, &events, reuse)?;

        let stamp = subject.stamp();
        let mut stages = vec![restamped(&plan.node, stamp)];
        for layer in layers {
            stages.push(restamped(&layer.event.extract_node, stamp));
            stages.push(restamped(&layer.node, stamp));
        }
        let own = input_node("graph", stamp, "in:graph", "graph.v1", vec![format!("graph:{image}")]);
        stages.push(restamped(&own, stamp));
        Ok(Analysis { stages, subject, graph: image })
    }

    /// Whether the assembled image, and the call graph that it names, can still be read.
    fn is_intact(&self, image: BlobHash) -> bool {
        let blobs = self.store.blobs();
        let Ok(image) = blobs.get_json::<AssembledImage>(image) else { return false };
        image.closure.graph.is_none_or(|call_graph| blobs.check(call_graph).is_ok())
    }

    /// Stores the assembled image, and returns its hash.
    fn assemble(&self, plan: ImagePlan, layers: &[&EntropyComputed], reuse: Reuse) -> Result<BlobHash, Fault> {
        let blobs = self.store.blobs();
        let contents = layers.par_iter().map(|layer| Ok((layer.layer.digest, blobs.get_json(layer.contents)?)));
        let contents: BTreeMap<Digest, LayerContents> = contents.collect::<Result<_, Fault>>()?;
        let files = ImageFiles::new(&self.store, &plan.layers, layers, &contents)?;

        // The trace takes the longest, so the inventory and the opacity share the other side.
        let (traced, (mut inventory, opacity)) = rayon::join(
            || reach::trace(&files, &plan.launch, blobs, reuse),
            || (inventory::collect(&files, &plan.declared), opacity::summarize(blobs, layers, &files)),
        );
        // A large image's listings would otherwise be held while the assembled image is written.
        drop(files);
        drop(contents);
        let reuse::Traced { mut closure, kept_files } = traced?;
        let opacity::Opacity { layers, opaque_files } = opacity?;
        opacity::mark_packed(&mut closure, &opaque_files);
        let usage = inventory.mark_usage(&closure);
        let inventory::Inventory { distribution, components, mut gaps, .. } = inventory;
        gaps.extend(plan.skipped);
        gaps.sort();
        gaps.dedup();
        let image = AssembledImage {
            schema: "proofline/graph@1".into(),
            platform: plan.platform,
            launch: plan.launch,
            distribution,
            layers,
            components: components.into_values().collect(),
            usage,
            closure,
            kept_files,
            opaque_files,
            gaps,
        };
        Ok(blobs.put_json(&image)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_keys_are_those_of_earlier_releases() {
        assert_eq!(SCANS.stored_key(&ScanId([0xab; 16])), format!("scan/{}", "ab".repeat(16)));
        assert_eq!(JOINS.stored_key(&RequestId([0xcd; 16])), format!("join/{}", "cd".repeat(16)));
    }
}
