//! The BOM-Index sidecar, for joining many images by purl without parsing their SBOMs. `docs/formats.md` has its layout.

use proofline_schemas::report::Report;
use roaring::RoaringBitmap;
use std::collections::BTreeMap;

const MAGIC: &[u8; 8] = b"BOMINDEX";
const VERSION: u32 = 1;

pub fn bom_index(report: &Report) -> Vec<u8> {
    let mut layers: Vec<_> = report.entropy.layers.iter().map(|layer| layer.digest).collect();
    let mut rows = BTreeMap::<&str, [RoaringBitmap; 2]>::new();
    for component in &report.components {
        // An SBOM may name layers that were never analysed.
        let layer = layers.iter().position(|layer| *layer == component.layer).unwrap_or_else(|| {
            layers.push(component.layer);
            layers.len() - 1
        });
        let [present, used] = rows.entry(&component.id).or_default();
        present.insert(layer as u32);
        used.extend(component.used_by_entrypoint.then_some(layer as u32));
    }
    let count = |count: usize| (count as u32).to_le_bytes();
    let (digest, created) = (report.image_digest.0, report.created_at.0.to_le_bytes());
    let mut out =
        [&MAGIC[..], &VERSION.to_le_bytes(), &digest, &created, &count(layers.len()), &count(rows.len())].concat();
    out.extend(layers.iter().flat_map(|layer| layer.0));
    rows.keys().for_each(|purl| out.extend(count(purl.len()).into_iter().chain(purl.bytes())));
    for bitmap in (0..2).flat_map(|column| rows.values().map(move |row| &row[column])) {
        out.extend(count(bitmap.serialized_size()));
        bitmap.serialize_into(&mut out).expect("memory takes any write");
    }
    out
}
