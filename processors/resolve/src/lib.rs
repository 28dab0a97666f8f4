//! Pins a reference to a manifest, a config and a list of layers, and derives the scan's id.

mod attached;
mod restore;

use proofline_core::{Fault, Incoming, Processor, StateStore, Step};
use proofline_image::{Image, LayerStore};
use proofline_proof::{breakdown::input_node, canonical};
use proofline_schemas::events::*;
use proofline_schemas::policy::Policy;
use proofline_schemas::{RequestId, ScanId, Timestamp};
use std::collections::BTreeMap;

pub struct ResolveProcessor {
    pub store: LayerStore,
    /// The version of every analyzer downstream. A new version makes a new scan.
    pub analyzers: BTreeMap<String, i32>,
}

/// The scan of each request that was resolved, so that a duplicate of the request has no effect.
pub static SEEN: StateStore<RequestId, ScanId> = StateStore::new("resolve", "seen/");

impl Processor for ResolveProcessor {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body: request } = input.decode::<ScanRequested>()?;
        let request_id = header.context.request_id.ok_or(Fault::SetAside("the request has no id".into()))?;
        if SEEN.contains(step, &request_id)? {
            return Ok(());
        }

        let store = self.store.for_tenant(&header.context.tenant);
        let mut image = Image::open(&request.source, request.platform.as_deref(), &store)?;
        let policy = request.options.policy.map(|blob| store.blobs().get_json::<Policy>(blob)).transpose()?;
        if let Some(policy) = policy
            && request.source.kind == SourceKind::Registry
            && !policy.sboms.is_off()
        {
            image.plan.declared =
                attached::find(&store, &request.source.location.parse()?, image.digest, &policy.sboms)?;
        }
        if let Some(entrypoint) = &request.options.entrypoint {
            image.plan.launch.entrypoint = entrypoint.clone();
            image.plan.launch.cmd = Vec::new();
        }
        let subject = self.subject(&header.context.tenant, &image, &request);
        let context = Context { scan_id: Some(subject.scan_id), ..header.context };
        let stamp = subject.stamp();
        SEEN.put(step, &request_id, &subject.scan_id);

        let plan = self.store.blobs().put_document(&image.plan)?;
        let evidence = vec![format!("image:{}", image.digest), format!("plan:{}", canonical::digest(&image.plan))];
        let node = input_node("resolve", stamp, "in:resolve", "resolve.v1", evidence);
        let layers = image.layers.iter().map(|layer| LayerSize { digest: layer.digest, size: layer.size }).collect();
        let asked = Asked { reference: request.reference, at: request.requested_at };
        let force = request.force;
        step.emit(&context, Some(node), ScanPlanned { subject, asked, plan, layers, force })?;
        for layer in image.layers {
            step.emit(&context, None, LayerRequested { layer, stamp, force })?;
        }
        Ok(())
    }
}

impl ResolveProcessor {
    fn subject(&self, tenant: &str, image: &Image, request: &ScanRequested) -> Subject {
        let options = request.options.clone();
        let image_digest = image.digest;
        let ScanOptions { deterministic, clock, seed, entrypoint, policy, evidence } = &options;
        // The order of these values is part of every scan id.
        let identity =
            (tenant, image_digest, &self.analyzers, deterministic, clock, seed, entrypoint, policy, evidence);
        // What is attached to an image can change while its digest does not.
        let sboms: Vec<_> = image.plan.declared.iter().map(|sbom| sbom.sha256).collect();
        let digest =
            if sboms.is_empty() { canonical::digest(&identity) } else { canonical::digest(&(identity, sboms)) };
        let created_at = match clock {
            Some(clock) => *clock,
            None if *deterministic => Timestamp(0),
            None => request.requested_at,
        };
        Subject {
            scan_id: ScanId(digest.truncated()),
            tenant: tenant.to_owned(),
            image_digest,
            created_at,
            options,
            analyzers: self.analyzers.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proofline_core::testing::Driver;
    use proofline_image::testing::{Fixture, Layer};
    use proofline_schemas::Seed;

    /// A resolver, and a request for an image that has the same layer twice.
    fn setup(fixture: &mut Fixture) -> (Driver, ScanRequested) {
        let layer = Layer::default().file("a", "").gzip();
        let reference = fixture.layout.image("app", &[&layer, &layer], serde_json::json!({}));
        let request = ScanRequested {
            source: proofline_image::parse_reference(&reference).unwrap(),
            reference,
            platform: None,
            options: ScanOptions::default(),
            requested_at: Timestamp(100),
            force: false,
        };
        let processor = ResolveProcessor { store: fixture.store.clone(), analyzers: BTreeMap::new() };
        (Driver::single("resolve", processor), request)
    }

    fn context(tenant: &str, request: u8) -> Context {
        Context { request_id: Some(RequestId([request; 16])), ..Context::of_tenant(tenant) }
    }

    #[test]
    fn a_repeated_layer_and_a_repeated_request_each_count_once() {
        let mut fixture = Fixture::default();
        let (mut driver, request) = setup(&mut fixture);
        driver.send(&context("a", 1), request.clone());
        driver.send(&context("a", 1), request);
        assert_eq!(driver.events::<ScanPlanned>().len(), 1);
        assert_eq!(driver.events::<LayerRequested>().len(), 1);
        assert_eq!(driver.stored_keys("resolve"), [format!("seen/{}", "01".repeat(16))]);
    }

    #[test]
    fn the_scan_id_follows_tenant_and_options_but_not_time_or_name() {
        let mut fixture = Fixture::default();
        let (mut driver, request) = setup(&mut fixture);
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
