//! The BOM-Index sidecar, for joining many images by purl without parsing their SBOMs. `docs/formats.md` has its layout.

use proofline_schemas::report::Report;
use roaring::RoaringBitmap;
use std::collections::BTreeMap;

const MAGIC: &[u8; 8] = b"BOMINDEX";
const VERSION: u32 = 1;

/// The layers that hold one component, by their position.
#[derive(Default)]
struct Row {
    present: RoaringBitmap,
    used: RoaringBitmap,
}

pub fn bom_index(report: &Report) -> Vec<u8> {
    let mut layers: Vec<_> = report.entropy.layers.iter().map(|layer| layer.digest).collect();
    let mut rows = BTreeMap::<&str, Row>::new();
    for component in &report.components {
        // An SBOM may name layers that were never analysed.
        let layer = layers.iter().position(|layer| *layer == component.layer).unwrap_or_else(|| {
            layers.push(component.layer);
            layers.len() - 1
        });
        let row = rows.entry(&component.id).or_default();
        row.present.insert(layer as u32);
        if component.used_by_entrypoint {
            row.used.insert(layer as u32);
        }
    }
    let count = |count: usize| (count as u32).to_le_bytes();
    let mut out = MAGIC.to_vec();
    out.extend(VERSION.to_le_bytes());
    out.extend(report.image_digest.0);
    out.extend(report.created_at.0.to_le_bytes());
    out.extend(count(layers.len()));
    out.extend(count(rows.len()));
    for layer in &layers {
        out.extend(layer.0);
    }
    for purl in rows.keys() {
        out.extend(count(purl.len()));
        out.extend(purl.bytes());
    }
    let present = rows.values().map(|row| &row.present);
    let used = rows.values().map(|row| &row.used);
    for bitmap in present.chain(used) {
        out.extend(count(bitmap.serialized_size()));
        bitmap.serialize_into(&mut out).expect("memory takes any write");
    }
    out
}
