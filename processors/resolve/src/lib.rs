//! Pins a reference to a manifest, a config and a list of layers, and derives the scan's id.

mod attached;
mod recall;

use proofline_core::{Fault, Incoming, Processor, Step};
use proofline_image::{Image, LayerStore};
use proofline_proof::{canonical, ledger::input_node};
use proofline_schemas::events::*;
use proofline_schemas::policy::Policy;
use proofline_schemas::{RequestId, ScanId, Timestamp};
use std::collections::BTreeMap;

pub struct Resolve {
    pub store: LayerStore,
    /// The version of every analyzer downstream. A new version makes a new scan.
    pub analyzers: BTreeMap<String, i32>,
}

fn seen_key(request: RequestId) -> String {
    format!("seen/{request}")
}

impl Processor for Resolve {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body: request } = input.decode::<ScanRequested>()?;
        let request_id = header.context.request_id.ok_or(Fault::SetAside("the request has no id".into()))?;
        let seen = seen_key(request_id);
        if step.get::<ScanId>(&seen)?.is_some() {
            return Ok(());
        }

        let store = self.store.for_tenant(&header.context.tenant);
        let mut image = Image::open(&request.source, request.platform.as_deref(), &store)?;
        let policy = request.options.policy.map(|blob| store.blobs().get_json::<Policy>(blob)).transpose()?;
        if let Some(policy) =
            policy.filter(|policy| request.source.kind == SourceKind::Registry && !policy.sboms.is_off())
        {
            image.plan.declared =
                attached::find(&store, &request.source.location.parse()?, image.digest, &policy.sboms)?;
        }
        if let Some(entrypoint) = &request.options.entrypoint {
            (image.plan.launch.entrypoint, image.plan.launch.cmd) = (entrypoint.clone(), Vec::new());
        }
        let subject = self.subject(&header.context.tenant, &image, &request);
        let (context, stamp) = (Context { scan_id: Some(subject.scan_id), ..header.context }, subject.stamp());
        step.put(seen, &subject.scan_id);

        let plan = self.store.blobs().put_document(&image.plan)?;
        let evidence = vec![format!("image:{}", image.digest), format!("plan:{}", canonical::digest(&image.plan))];
        let node = input_node("resolve", stamp, "in:resolve", "resolve.v1", evidence);
        let layers = image.layers.iter().map(|layer| LayerSize { digest: layer.digest, size: layer.size }).collect();
        let (asked, force) = (Asked { reference: request.reference, at: request.requested_at }, request.force);
        step.emit(&context, Some(node), ScanPlanned { subject, asked, plan, layers, force })?;
        image.layers.into_iter().try_for_each(|layer| step.emit(&context, None, LayerRequested { layer, stamp, force }))
    }
}

impl Resolve {
    fn subject(&self, tenant: &str, image: &Image, request: &ScanRequested) -> Subject {
        let (options, image_digest) = (request.options.clone(), image.digest);
        let ScanOptions { deterministic, clock, seed, entrypoint, policy, evidence } = &options;
        let identity =
            (tenant, image_digest, &self.analyzers, deterministic, clock, seed, entrypoint, policy, evidence);
        // What is attached to an image can change while its digest does not.
        let sboms: Vec<_> = image.plan.declared.iter().map(|sbom| sbom.sha256).collect();
        let digest =
            if sboms.is_empty() { canonical::digest(&identity) } else { canonical::digest(&(identity, sboms)) };
        Subject {
            scan_id: ScanId(digest.truncated()),
            tenant: tenant.to_owned(),
            image_digest,
            created_at: clock.unwrap_or(if *deterministic { Timestamp(0) } else { request.requested_at }),
            options,
            analyzers: self.analyzers.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proofline_core::testing::Driver;
    use proofline_image::testing::{Layer, Workshop};
    use proofline_schemas::Seed;

    fn setup() -> (Driver, ScanRequested, Workshop) {
        let mut workshop = Workshop::default();
        let layer = Layer::default().file("a", "").gzip();
        let reference = workshop.layout.image("app", &[&layer, &layer], serde_json::json!({}));
        let source = proofline_image::parse_reference(&reference).unwrap();
        let (options, requested_at) = (ScanOptions::default(), Timestamp(100));
        let request = ScanRequested { reference, source, platform: None, options, requested_at, force: false };
        (
            Driver::single("resolve", Resolve { store: workshop.store.clone(), analyzers: BTreeMap::new() }),
            request,
            workshop,
        )
    }

    fn context(tenant: &str, request: u8) -> Context {
        Context { request_id: Some(RequestId([request; 16])), ..Context::of_tenant(tenant) }
    }

    #[test]
    fn a_repeated_layer_and_a_repeated_request_each_count_once() {
        let (mut driver, request, _workshop) = setup();
        (0..2).for_each(|_| driver.send(&context("a", 1), request.clone()));
        assert_eq!((driver.events::<ScanPlanned>().len(), driver.events::<LayerRequested>().len()), (1, 1));
    }

    #[test]
    fn the_scan_id_follows_tenant_and_options_but_not_time_or_name() {
        let (mut driver, request, _workshop) = setup();
        let seeded = ScanOptions { seed: Seed([1; 32]), ..Default::default() };
        driver.send(&context("a", 1), request.clone());
        driver.send(
            &context("a", 2),
            ScanRequested { requested_at: Timestamp(7), reference: "x".into(), ..request.clone() },
        );
        driver.send(&context("b", 3), request.clone());
        driver.send(&context("a", 4), ScanRequested { options: seeded, ..request });
        let mut plans = driver.events::<ScanPlanned>();
        plans.sort_by_key(|plan| plan.header.context.request_id);
        let same: Vec<_> =
            plans.iter().map(|plan| plan.body.subject.scan_id == plans[0].body.subject.scan_id).collect();
        assert_eq!(same, [true, true, false, false]);
    }
}
