//! Measures the windows of each target file in a layer, and explains or flags its opaque ranges.

mod bytes;
mod executable;
mod explain;
mod file;
mod histogram;
mod recall;
#[cfg(test)]
mod tests;
mod window;

pub use bytes::Bytes;
pub use file::{Detail, measure};
pub use recall::Recollection;

use proofline_core::{Fault, Incoming, Processor, Step};
use proofline_image::{Content, LayerStore};
use proofline_proof::ledger::input_node;
use proofline_schemas::entropy::{FileEntropy, LayerEntropy};
use proofline_schemas::events::{EntropyComputed, Envelope, LayerExtracted};
use proofline_schemas::layer::{EntryKind, FileEntry, LayerContents};
use proofline_schemas::{BlobHash, Digest};
use rayon::prelude::*;

pub const VERSION: i32 = 2;

/// Any file that is larger is a target, and so is every executable.
const TARGET_BYTES: u64 = 16 * 1024;
/// A smaller file is measured sooner than it is looked up.
const REMEMBERED_BYTES: u64 = 256 * 1024;

pub struct Entropy {
    pub store: LayerStore,
}

fn layer_key(layer: Digest) -> String {
    format!("layer/{layer}/{VERSION}")
}

impl Processor for Entropy {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body: event } = input.decode::<LayerExtracted>()?;
        let extract_node = header.node.ok_or(Fault::SetAside("the event has no proof node".into()))?;
        let key = layer_key(event.layer.digest);
        let known = step.get(&key)?.filter(|&entropy| !event.force && self.store.blobs().check(entropy).is_ok());
        let entropy = known.map_or_else(|| self.measure_layer(&event, step), Ok)?;
        if known.is_none() {
            step.put(key, &entropy);
        }
        let LayerExtracted { layer, stamp, contents, reused, .. } = event;
        let evidence = vec![format!("layer:{}", layer.digest), format!("entropy:{entropy}")];
        let node = input_node("entropy", stamp, &format!("in:entropy:{}", layer.digest.hex()), "entropy.v1", evidence);
        let reused = reused && known.is_some();
        step.emit(&header.context, Some(node), EntropyComputed { layer, contents, entropy, extract_node, reused })
    }
}

impl Entropy {
    fn measure_layer(&self, event: &LayerExtracted, step: &mut Step) -> Result<BlobHash, Fault> {
        let contents: LayerContents = self.store.blobs().get_json(event.contents)?;
        let file_key =
            |file: &FileEntry| (file.size >= REMEMBERED_BYTES).then(|| format!("file/{}/{VERSION}", file.sha256));

        let (mut total_bytes, mut targets) = (0, Vec::new());
        for entry in &contents.entries {
            let EntryKind::File(file) = &entry.kind else { continue };
            total_bytes += file.size;
            if file.executable.is_some() || file.size > TARGET_BYTES {
                let key = file_key(file).filter(|_| !event.force);
                targets.push((&*entry.path, file, key.map(|key| step.get::<FileEntropy>(&key)).transpose()?.flatten()));
            }
        }
        let hits = targets.iter().filter(|(.., known)| known.is_some()).count();
        metrics::counter!("scanner_file_cas_hits_total").increment(hits as u64);

        let unknown = targets.iter().filter(|(.., known)| known.is_none()).map(|(_, file, _)| *file);
        let content = self.store.content(&event.layer, unknown)?;
        let measured = targets.into_par_iter().with_max_len(1).map(|(path, file, known)| {
            let result = known.map_or_else(|| measure(&InLayer(&content, file), file.sha256, Detail::Opaque), Ok)?;
            Ok((file, FileEntropy { path: path.to_owned(), ..result }))
        });
        let measured = measured.collect::<std::io::Result<Vec<_>>>().map_err(|error| {
            if error.kind() == std::io::ErrorKind::StorageFull {
                return Fault::SetAside(format!("cannot write to {}: {error}", std::env::temp_dir().display()));
            }
            self.store.forget(event.layer.digest);
            Fault::Retry(format!("cannot read {} from the layer cache: {error}", event.layer.digest))
        })?;

        let mut files = Vec::new();
        for (file, result) in measured {
            file_key(file).into_iter().for_each(|key| step.put(key, &result));
            files.extend(Some(result).filter(|result| result.raw_opaque_bytes > 0));
        }
        Ok(self.store.blobs().put_json(&LayerEntropy {
            schema: "proofline/layer-entropy@1".into(),
            total_bytes,
            files,
        })?)
    }
}

struct InLayer<'a>(&'a Content, &'a FileEntry);

impl Bytes for InLayer<'_> {
    fn size(&self) -> u64 {
        self.1.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> std::io::Result<()> {
        self.0.read_at(self.1, offset, buffer)
    }
}
