//! Streams a layer once: verifies it, lists its tree, hashes its files and reads its package metadata.

pub mod analyzers;
mod restore;

pub use restore::ExtractRestorer;

use proofline_core::{Fault, GroupedStore, Incoming, Processor, StateStore, Step};
use proofline_image::LayerStore;
use proofline_proof::breakdown::input_node;
use proofline_schemas::events::{Envelope, LayerExtracted, LayerPlace, LayerRef, LayerRequested};
use proofline_schemas::layer::LayerContents;
use proofline_schemas::{BlobHash, Digest};
use std::fmt;

/// The version of the tree listing. Each analyzer has its own beside it.
pub const VERSION: i32 = 1;

pub struct ExtractProcessor {
    pub store: LayerStore,
}

/// The blob with each analysed layer's contents.
pub static LAYERS: StateStore<LayerKey, BlobHash> = StateStore::new("extract", "layer/");
/// Where the layers are that each tenant has downloaded, by their digests.
pub static DOWNLOADS: GroupedStore<str, Digest, LayerRef> = GroupedStore::new("extract", "download/");

/// A layer's digest. The stored key adds the version of every analyzer, so that a new version analyses the layer again.
pub struct LayerKey(pub Digest);

impl fmt::Display for LayerKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self(digest) = self;
        write!(f, "{digest}/{VERSION}/{}", analyzers::fingerprint())
    }
}

impl Processor for ExtractProcessor {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body: LayerRequested { layer, stamp, force } } = input.decode()?;
        let key = LayerKey(layer.digest);
        let known = LAYERS.get(step, &key)?.filter(|&contents| !force && self.store.blobs().check(contents).is_ok());
        let layer = if layer.place == LayerPlace::Registry {
            let check = if known.is_some() { CopyCheck::Exists } else { CopyCheck::MatchesHash };
            self.download(&header.context.tenant, layer, check, step)?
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
            LAYERS.put(step, &key, &contents);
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

/// How well an earlier download is checked before it is used again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum CopyCheck {
    /// Enough for a layer that will not be read. Hashing a base layer again for each image would be most of a sweep.
    Exists,
    MatchesHash,
}

impl ExtractProcessor {
    /// Downloads once for each tenant, because naming another tenant's layer in a manifest must not reveal what is in
    /// it.
    fn download(&self, tenant: &str, layer: LayerRef, check: CopyCheck, step: &mut Step) -> Result<LayerRef, Fault> {
        let downloads = DOWNLOADS.of(tenant);
        let blobs = self.store.blobs();
        if let Some(stored) = downloads.get(step, &layer.digest)?
            && let Ok(blob) = stored.location.parse()
            && blobs.retain(blob)
            && (check == CopyCheck::Exists || blobs.check(blob).is_ok())
        {
            return Ok(stored);
        }
        let stored = self.store.for_tenant(tenant).download(&layer)?;
        downloads.put(step, &layer.digest, &stored);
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
    use proofline_image::testing::{Fixture, Layer};
    use proofline_schemas::RequestId;
    use proofline_schemas::events::{Context, RequestFailed};

    #[test]
    fn a_layer_is_analysed_once_unless_forced_and_a_failure_is_never_remembered() {
        let mut fixture = Fixture::default();
        let bytes = Layer::default().file("a", "one").gzip();
        let layer = fixture.image(&[&bytes]).layers.remove(0);
        let mut driver = Driver::single("extract", ExtractProcessor { store: fixture.store.clone() });
        let context = Context { request_id: Some(RequestId([1; 16])), ..Context::shared() };
        let broken = vec![0; bytes.len()];
        for (on_disk, force) in [(&broken, false), (&bytes, false), (&bytes, false), (&broken, false), (&bytes, true)] {
            std::fs::write(&layer.location, on_disk).unwrap();
            driver.send(&context, LayerRequested { layer: layer.clone(), stamp: Default::default(), force });
        }
        let reused: Vec<_> = driver.events::<LayerExtracted>().iter().map(|event| event.body.reused).collect();
        assert_eq!(reused, [false, true, false]);
        assert_eq!(driver.events::<RequestFailed>().len(), 2);
    }

    #[test]
    fn the_stored_keys_are_those_of_earlier_releases() {
        let digest = Digest([0xab; 32]);
        let text = format!("sha256:{}", "ab".repeat(32));
        let expected = format!("layer/{text}/{VERSION}/{}", analyzers::fingerprint());
        assert_eq!(LAYERS.stored_key(&LayerKey(digest)), expected);
        assert_eq!(DOWNLOADS.of("acme").stored_key(&digest), format!("download/acme/{text}"));
    }
}
