use super::*;
use proofline_image::testing::{Fixture, Layer};
use proofline_schemas::events::EntropyComputed;
use proofline_schemas::layer::LayerContents;

const PROGRAM: &[u8] = b"\x7fELF of no package";

/// The inventory, and the layers' digests.
fn inventory(layers: Vec<Layer>, declared: &[DeclaredInventory]) -> (Inventory, Vec<Digest>) {
    let mut fixture = Fixture::default();
    let tars: Vec<_> = layers.into_iter().map(Layer::tar).collect();
    let image = fixture.image(&tars.iter().map(Vec::as_slice).collect::<Vec<_>>());
    let mut events = Vec::new();
    let mut contents = BTreeMap::new();
    for layer in image.layers {
        let (unpacked, content) = fixture.store.unpack(&layer).unwrap();
        let metadata = proofline_extract::analyzers::run(&unpacked, &content).unwrap();
        contents.insert(layer.digest, LayerContents { schema: String::new(), entries: unpacked.entries, metadata });
        let extract_node = proofline_proof::breakdown::input_node("", Default::default(), "", "", Vec::new());
        events.push(EntropyComputed {
            layer,
            contents: Default::default(),
            entropy: Default::default(),
            extract_node,
            reused: false,
        });
    }
    let files =
        ImageFiles::new(&fixture.store, &image.plan.layers, &events.iter().collect::<Vec<_>>(), &contents).unwrap();
    (collect(&files, declared), image.plan.layers)
}

fn ids(inventory: &Inventory) -> Vec<&str> {
    inventory.components.keys().map(String::as_str).collect()
}

fn npm(layer: Layer, directory: &str, version: &str, needs: &str) -> Layer {
    let name = directory.rsplit('/').next().unwrap();
    let json = format!(r#"{{"name": "{name}", "version": "{version}", "dependencies": {{"{needs}": "*"}}}}"#);
    layer.file(&format!("{directory}/package.json"), json)
}

#[test]
fn a_node_package_needs_the_nearest_copy_and_owns_only_its_own_addons() {
    let layer = npm(Layer::default(), "node_modules/a", "1", "b");
    let layer = npm(layer, "node_modules/a/node_modules/b", "2", "c");
    let layer = npm(layer, "node_modules/b", "1", "a");
    let layer = npm(layer, "node_modules/c", "1", "b");
    let (found, _) = inventory(vec![layer.file("node_modules/a/node_modules/b/x.node", PROGRAM)], &[]);
    let needs: Vec<_> = found.components.values().map(|component| component.depends_on.join(" ")).collect();
    assert_eq!(needs, ["pkg:npm/b@2", "pkg:npm/a@1", "pkg:npm/c@1", "pkg:npm/b@1"]);
    assert_eq!(Vec::from_iter(found.owners.of(Digest::of(PROGRAM))), ["pkg:npm/b@2"]);
}

#[test]
fn a_system_package_owns_the_library_that_it_installs_and_keeps_the_layer_that_brought_it() {
    let status = "Package: python3-a\nVersion: 1-1\n\n";
    let base = Layer::default()
        .file("var/lib/dpkg/status", status)
        .file("var/lib/dpkg/info/python3-a.list", "/lib/a.dist-info/METADATA\n")
        .symlink("lib", "usr/lib")
        .file("usr/lib/a.dist-info/METADATA", "Name: a\nVersion: 1\n")
        .file("usr/share/doc/common/copyright", "License: GPL-2+ or Expat\n")
        .symlink("usr/share/doc/python3-a", "common");
    let top = Layer::default()
        .file("var/lib/dpkg/status", format!("{status}Package: z\nVersion: 1\n"))
        .executable("bin/tool", PROGRAM);
    let (found, layers) = inventory(vec![base, top], &[]);
    let [tool, system, added, library] = found.components.values().collect::<Vec<_>>()[..] else {
        panic!("{:?}", ids(&found))
    };
    assert_eq!(tool.id, binary_id(Digest::of(PROGRAM)));
    assert_eq!(tool.package.name, "tool");
    assert_eq!([tool.layer, system.layer, added.layer], [layers[1], layers[0], layers[1]]);
    assert_eq!(system.package.licenses, ["Expat", "GPL-2+"]);
    assert_eq!(library.owned_by.as_ref(), Some(&system.id));
}

#[test]
fn a_dotnet_library_that_was_not_shipped_or_was_deleted_is_not_a_component() {
    let json = r#"{"targets": {"t": {"A/1": {"runtime": {"lib/A.dll": {}}}, "B/1": {"runtime": {"lib/B.dll": {}}}, "C/1": {}}},
                   "libraries": {"A/1": {"type": "package"}, "B/1": {"type": "package"}, "C/1": {"type": "package"}}}"#;
    let base = Layer::default().file("app/x.deps.json", json).file("app/A.dll", "a").file("app/B.dll", "b");
    let (found, _) = inventory(vec![base, Layer::default().file("app/.wh.B.dll", "")], &[]);
    assert_eq!(ids(&found), ["pkg:nuget/A@1"]);
}

#[test]
fn an_attached_sbom_names_only_exact_hashes_and_a_trusted_one_stands_in() {
    let declared = |name: &str, hash| DeclaredPackage {
        package: Package::new(Ecosystem::Cargo, name, "1"),
        purl: None,
        hashes: vec![hash],
        depends_on: vec![0, 1],
        layer: None,
    };
    let packages = vec![declared("tool", Digest::of(PROGRAM)), declared("other", Digest::of(b"other"))];
    let with = |trust| {
        let sbom = DeclaredInventory {
            trust,
            format: "test".into(),
            sha256: Digest::default(),
            distribution: None,
            packages: packages.clone(),
        };
        let layer = npm(Layer::default(), "node_modules/a", "1", "b").executable("tool", PROGRAM);
        let (found, _) = inventory(vec![layer], &[sbom]);
        found
    };
    let attached = with(SbomTrust::Attached);
    let trusted = with(SbomTrust::Trusted);
    assert_eq!(ids(&attached), ["pkg:cargo/tool@1", "pkg:npm/a@1"]);
    assert!(attached.owners.of(Digest::of(PROGRAM)).any(|owner| owner == "pkg:cargo/tool@1"));
    assert_eq!(ids(&trusted), ["pkg:cargo/other@1", "pkg:cargo/tool@1"]);
    assert_eq!(trusted.unlisted, ["pkg:cargo/other@1".to_owned()].into());
}
