//! Streams a layer once: verifies it, lists its tree, hashes its files and reads its package metadata.

pub mod analyzers;
mod recall;

pub use recall::Recollection;

use proofline_core::{Fault, Incoming, Processor, Step};
use proofline_image::LayerStore;
use proofline_proof::ledger::input_node;
use proofline_schemas::BlobHash;
use proofline_schemas::events::{Envelope, LayerExtracted, LayerPlace, LayerRef, LayerRequested};
use proofline_schemas::layer::LayerContents;

/// The version of the tree listing. Each analyzer has its own beside it.
pub const VERSION: i32 = 1;

pub struct Extract {
    pub store: LayerStore,
}

fn layer_key(layer: &LayerRef) -> String {
    format!("layer/{}/{VERSION}/{}", layer.digest, analyzers::fingerprint())
}

fn download_key(tenant: &str, layer: &LayerRef) -> String {
    format!("download/{tenant}/{}", layer.digest)
}

impl Processor for Extract {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body: LayerRequested { layer, stamp, force } } = input.decode()?;
        let key = layer_key(&layer);
        let known = step.get(&key)?.filter(|&contents| !force && self.store.blobs().check(contents).is_ok());
        let layer = if layer.place == LayerPlace::Registry {
            self.download(&header.context.tenant, layer, known.is_none(), step)?
        } else {
            layer
        };
        let contents = match known {
            Some(contents) => {
                // Knowing a digest is not having the layer, and this copy may be damaged.
                if layer.place == LayerPlace::File {
                    self.store.confirm(&layer)?;
                }
                metrics::counter!("scanner_layer_cache_hits_total").increment(1);
                contents
            }
            None => self.analyze(&layer)?,
        };
        if known.is_none() {
            step.put(key, &contents);
        }
        let evidence = vec![format!("layer:{}", layer.digest), format!("contents:{contents}")];
        let node = input_node("extract", stamp, &format!("in:extract:{}", layer.digest.hex()), "extract.v1", evidence);
        step.emit(
            &header.context,
            Some(node),
            LayerExtracted { layer, stamp, contents, reused: known.is_some(), force },
        )
    }
}

impl Extract {
    /// Once for each tenant, because naming another tenant's layer in a manifest must not reveal what is in it.
    fn download(&self, tenant: &str, layer: LayerRef, will_read: bool, step: &mut Step) -> Result<LayerRef, Fault> {
        let key = download_key(tenant, &layer);
        // Hashing a base layer again for each image on it would be most of a sweep.
        let blobs = self.store.blobs();
        let is_there = |blob| blobs.retain(blob) && (!will_read || blobs.check(blob).is_ok());
        let is_intact = |stored: &LayerRef| stored.location.parse().is_ok_and(is_there);
        if let Some(stored) = step.get(&key)?.filter(is_intact) {
            return Ok(stored);
        }
        let stored = self.store.for_tenant(tenant).download(&layer)?;
        step.put(key, &stored);
        Ok(stored)
    }

    fn analyze(&self, layer: &LayerRef) -> Result<BlobHash, Fault> {
        let (unpacked, content) = self.store.unpack(layer)?;
        let metadata = analyzers::run(&unpacked, &content)
            .map_err(|error| Fault::Retry(format!("cannot read {} from the layer cache: {error}", layer.digest)))?;
        metrics::counter!("proofline_layers_analyzed_total").increment(1);
        let contents = LayerContents { schema: "proofline/layer@1".into(), entries: unpacked.entries, metadata };
        Ok(self.store.blobs().put_json(&contents)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proofline_core::testing::Driver;
    use proofline_image::testing::{Layer, Workshop};
    use proofline_schemas::RequestId;
    use proofline_schemas::events::{Context, RequestFailed};

    #[test]
    fn a_layer_is_analysed_once_unless_forced_and_a_failure_is_never_remembered() {
        let mut workshop = Workshop::default();
        let bytes = Layer::default().file("a", "one").gzip();
        let layer = workshop.image(&[&bytes]).layers.remove(0);
        let mut driver = Driver::single("extract", Extract { store: workshop.store.clone() });
        let context = Context { request_id: Some(RequestId([1; 16])), ..Context::shared() };
        let broken = vec![0; bytes.len()];
        for (on_disk, force) in [(&broken, false), (&bytes, false), (&bytes, false), (&broken, false), (&bytes, true)] {
            std::fs::write(&layer.location, on_disk).unwrap();
            driver.send(&context, LayerRequested { layer: layer.clone(), stamp: Default::default(), force });
        }
        let reused: Vec<_> = driver.events::<LayerExtracted>().iter().map(|event| event.body.reused).collect();
        assert_eq!((reused, driver.events::<RequestFailed>().len()), (vec![false, true, false], 2));
    }
}
