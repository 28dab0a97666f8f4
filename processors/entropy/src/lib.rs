//! Measures the windows of each target file in a layer, and explains or flags its opaque ranges.

mod bytes;
mod executable;
mod explain;
mod file;
mod histogram;
mod restore;
#[cfg(test)]
mod tests;
mod window;

pub use bytes::Bytes;
pub use file::{Detail, measure};
pub use restore::EntropyRestorer;

use proofline_core::{Fault, Incoming, Processor, StateStore, Step};
use proofline_image::{Content, LayerStore};
use proofline_proof::breakdown::input_node;
use proofline_schemas::entropy::{FileEntropy, LayerEntropy};
use proofline_schemas::events::{EntropyComputed, Envelope, LayerExtracted};
use proofline_schemas::layer::{EntryKind, FileEntry, LayerContents};
use proofline_schemas::{BlobHash, Digest};
use rayon::prelude::*;
use std::fmt;

pub const VERSION: i32 = 2;

/// Any file that is larger is a target, and so is every executable.
const TARGET_BYTES: u64 = 16 * 1024;
/// A smaller file is measured sooner than it is looked up.
const REMEMBERED_BYTES: u64 = 256 * 1024;

pub struct EntropyProcessor {
    pub store: LayerStore,
}

/// The blob with each layer's measurements.
pub static LAYERS: StateStore<ResultKey, BlobHash> = StateStore::new("entropy", "layer/");
/// The measurements of large files, which other layers may hold too.
static FILES: StateStore<ResultKey, FileEntropy> = StateStore::new("entropy", "file/");

/// The hash of a layer or a file. The stored key adds [`VERSION`], so that a new version measures again.
pub struct ResultKey(pub Digest);

impl fmt::Display for ResultKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self(digest) = self;
        write!(f, "{digest}/{VERSION}")
    }
}

impl Processor for EntropyProcessor {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body: event } = input.decode::<LayerExtracted>()?;
        let extract_node = header.node.ok_or(Fault::SetAside("the event has no proof node".into()))?;
        let key = ResultKey(event.layer.digest);
        let known =
            LAYERS.get(step, &key)?.filter(|&entropy| !event.force && self.store.blobs().check(entropy).is_ok());
        let entropy = match known {
            Some(entropy) => entropy,
            None => {
                let entropy = self.measure_layer(&event, step)?;
                LAYERS.put(step, &key, &entropy);
                entropy
            }
        };
        let LayerExtracted { layer, stamp, contents, reused, .. } = event;
        let evidence = vec![format!("layer:{}", layer.digest), format!("entropy:{entropy}")];
        let node = input_node("entropy", stamp, &format!("in:entropy:{}", layer.digest.hex()), "entropy.v1", evidence);
        let reused = reused && known.is_some();
        step.emit(&header.context, Some(node), EntropyComputed { layer, contents, entropy, extract_node, reused })
    }
}

/// A file that is to be measured.
struct Target<'a> {
    path: &'a str,
    file: &'a FileEntry,
    /// Its measurements, if the same bytes were measured before.
    known: Option<FileEntropy>,
}

impl Target<'_> {
    fn measure(self, content: &Content) -> std::io::Result<FileEntropy> {
        let result = match self.known {
            Some(known) => known,
            None => measure(&FileInLayer { content, file: self.file }, self.file.sha256, Detail::Opaque)?,
        };
        Ok(FileEntropy { path: self.path.to_owned(), ..result })
    }
}

impl EntropyProcessor {
    fn measure_layer(&self, event: &LayerExtracted, step: &mut Step) -> Result<BlobHash, Fault> {
        let contents: LayerContents = self.store.blobs().get_json(event.contents)?;
        let mut total_bytes = 0;
        let mut targets = Vec::new();
        for entry in &contents.entries {
            let EntryKind::File(file) = &entry.kind else { continue };
            total_bytes += file.size;
            if file.executable.is_some() || file.size > TARGET_BYTES {
                let may_be_known = file.size >= REMEMBERED_BYTES && !event.force;
                let known = if may_be_known { FILES.get(step, &ResultKey(file.sha256))? } else { None };
                targets.push(Target { path: &entry.path, file, known });
            }
        }
        let hits = targets.iter().filter(|target| target.known.is_some()).count();
        metrics::counter!("scanner_file_cas_hits_total").increment(hits as u64);

        let unknown = targets.iter().filter(|target| target.known.is_none()).map(|target| target.file);
        let content = self.store.content(&event.layer, unknown)?;
        let target_files: Vec<&FileEntry> = targets.iter().map(|target| target.file).collect();
        let results: std::io::Result<Vec<_>> =
            targets.into_par_iter().with_max_len(1).map(|target| target.measure(&content)).collect();
        let results = results.map_err(|error| self.fault_of(error, event.layer.digest))?;

        let mut files = Vec::new();
        for (file, result) in target_files.into_iter().zip(results) {
            if file.size >= REMEMBERED_BYTES {
                FILES.put(step, &ResultKey(file.sha256), &result);
            }
            if result.raw_opaque_bytes > 0 {
                files.push(result);
            }
        }
        let entropy = LayerEntropy { schema: "proofline/layer-entropy@1".into(), total_bytes, files };
        Ok(self.store.blobs().put_json(&entropy)?)
    }

    /// A cached layer that cannot be read is dropped, so that the retry inflates it again.
    fn fault_of(&self, error: std::io::Error, layer: Digest) -> Fault {
        if error.kind() == std::io::ErrorKind::StorageFull {
            return Fault::SetAside(format!("cannot write to {}: {error}", std::env::temp_dir().display()));
        }
        self.store.forget(layer);
        Fault::Retry(format!("cannot read {layer} from the layer cache: {error}"))
    }
}

struct FileInLayer<'a> {
    content: &'a Content,
    file: &'a FileEntry,
}

impl Bytes for FileInLayer<'_> {
    fn size(&self) -> u64 {
        self.file.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> std::io::Result<()> {
        self.content.read_at(self.file, offset, buffer)
    }
}
