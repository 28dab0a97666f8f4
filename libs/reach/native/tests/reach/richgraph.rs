//! `richgraph-v1`, checked with binutils and coreutils.

use crate::root::{TestRoot, judge};
use proofline_native::richgraph::{BUNDLE_EDGES, check, chunks, edge_bundles, of_binary, of_witness};
use proofline_schemas::richgraph::{BindingMode, PolicyBinding, RichGraph};
use proofline_schemas::{BlobHash, Digest};

const SOURCE: &str = "void inner(void) { puts(\"x\"); } int main() { inner(); }";

fn graph_of(image: &TestRoot, flags: &str, source: &str) -> RichGraph {
    image.compile("/app/main", flags, source);
    of_binary(&std::fs::read(image.path("app/main")).unwrap(), None, Some("pkg:generic/app@1")).unwrap()
}

#[test]
fn ids_and_hashes_follow_the_published_recipes() {
    let image = TestRoot::new();
    let mut graph = graph_of(&image, "", SOURCE);
    let build_id = image.run("readelf -n app/main | awk '/Build ID/ { printf \"gnu-build-id:%s\", $3 }'");
    assert_eq!(graph.binary.build_id.as_ref(), Some(&build_id));
    assert_eq!(graph.binary.build_id_fallback.as_ref(), None);
    let sha256 = |command: &str| image.run(&format!("{command} | sha256sum"))[..64].to_owned();
    let inner = graph.nodes.iter().find(|node| node.display == "inner").unwrap();
    let start = inner.start.unwrap().0;
    let end = inner.end.unwrap().0;
    assert_eq!(
        inner.binary_evidence.code_block_hash.unwrap().hex(),
        sha256(&format!("dd if=app/main bs=1 skip={start} count={}", end - start))
    );
    let edge = graph.edges.iter().find(|edge| edge.to == inner.id).unwrap();
    let fields = format!(
        r#"{{"binary_hash":"sha256:{}","from":"{}","kind":"call","reason":"direct-call","to":"{}"}}"#,
        sha256("cat app/main"),
        edge.from,
        edge.to
    );
    assert_eq!(&edge.id, &format!("edge:{}", sha256(&format!("printf %s '{fields}'"))));
    assert_eq!(edge.purl.as_deref(), Some("pkg:generic/app@1"));

    let stored = image.analyse(&["/app/main"]).graph;
    assert_eq!(of_witness(&stored, &judge(&stored, "inner").witness.unwrap()).unwrap().edges[0].id, edge.id);
    assert_eq!(check(&graph), Ok(()));
    graph.edges[0].to = graph.edges[0].from.clone();
    assert!(check(&graph).unwrap_err().contains("should have the id"));
}

#[test]
fn the_file_hash_stands_in_for_a_missing_build_id() {
    let binary = graph_of(&TestRoot::new(), "-Wl,--build-id=none", SOURCE).binary;
    assert_eq!(binary.build_id, None);
    assert_eq!(binary.build_id_fallback.map(|fallback| fallback.value), Some(binary.file_hash));
}

#[test]
fn large_graphs_are_split_and_lose_nothing() {
    let functions: String = (0..600).map(|n| format!("void f{n}(void) {{ putchar({n}); }}\n")).collect();
    let calls: String = (0..600).map(|n| format!("f{n}();")).collect();
    let graph = graph_of(
        &TestRoot::new(),
        "",
        &format!("{functions} __attribute__((constructor)) void start(void) {{ {calls} }} int main() {{}}"),
    );
    let bytes = proofline_proof::canonical::to_vec(&graph);
    let (list, parts) = chunks(&bytes, 100_000);
    assert!(list.chunk_count > 2 && BlobHash::of(&parts.concat()) == list.assembled_hash);
    let sizes: Vec<_> = edge_bundles(&graph, list.assembled_hash)
        .iter()
        .filter(|b| b.bundle_reason == "init_array")
        .map(|b| b.edges.len())
        .collect();
    assert!(sizes[0] == BUNDLE_EDGES && sizes.iter().sum::<usize>() >= 600, "{sizes:?}");
}

#[test]
fn a_binding_admits_the_policies_that_its_mode_says() {
    let bound = Digest::of(b"bound");
    let other = Digest::of(b"other");
    let admits = |binding_mode, digest, version| {
        PolicyBinding { policy_digest: bound, policy_version: "P-7:v4".into(), bound_at: None, binding_mode }
            .admits(digest, version)
    };
    assert!(admits(BindingMode::Strict, bound, "P-7:v4") && !admits(BindingMode::Strict, other, "P-7:v5"));
    assert!(admits(BindingMode::Forward, other, "P-7:v10") && !admits(BindingMode::Forward, other, "P-7:v3"));
    assert!(admits(BindingMode::Any, other, "P-7:v1"));
}
