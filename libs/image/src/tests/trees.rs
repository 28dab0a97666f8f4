use crate::testing::{Fixture, Layer};
use crate::tree::{Tree, normalize};
use proofline_schemas::layer::Entry;
use proptest::prelude::*;

fn entries<const N: usize>(layers: [Layer; N]) -> [Vec<Entry>; N] {
    let mut fixture = Fixture::default();
    layers.map(|layer| {
        let image = fixture.image(&[&layer.tar()]);
        let (unpacked, _) = fixture.store.unpack(&image.layers[0]).unwrap();
        unpacked.entries
    })
}

fn tree(layers: &[Vec<Entry>]) -> Tree<'_> {
    let mut tree = Tree::default();
    layers.iter().for_each(|layer| tree.apply(layer).unwrap());
    tree
}

/// Each file as `path@introducing layer`.
fn listing<const N: usize>(layers: [Layer; N]) -> Vec<String> {
    let mut files = Vec::new();
    tree(&entries(layers))
        .walk(&mut |path, _, file| files.extend(file.map(|file| format!("{path}@{}", file.introduced_by))));
    files
}

fn layer() -> Layer {
    Layer::default()
}

#[test]
fn whiteouts_act_on_lower_layers_only_wherever_they_stand() {
    let lower = layer().file("d/old", "").file("gone/x", "").file("again", "").file("kept", "");
    let upper = layer()
        .file("d/new", "")
        .file("d/.wh..wh..opq", "")
        .file("again", "")
        .file(".wh.again", "")
        .file(".wh.gone", "");
    assert_eq!(listing([lower, upper]), ["/again@1", "/d/new@1", "/kept@0"]);
}

#[test]
fn a_file_or_symlink_that_replaces_a_directory_removes_all_below_it() {
    let lower = layer().file("a/x", "").file("b/x", "").file("c/x", "");
    assert_eq!(listing([lower, layer().file("a", "").symlink("b", "c").directory("c")]), ["/a@1", "/c/x@0"]);
}

#[test]
fn an_opaque_directory_that_replaces_a_symlink_leaves_its_target_alone() {
    let lower = layer().file("usr/lib/x", "").symlink("lib", "usr/lib");
    let upper = layer().directory("lib").file("lib/.wh..wh..opq", "").file("lib/y", "");
    assert_eq!(listing([lower, upper]), ["/lib/y@1", "/usr/lib/x@0"]);
}

#[test]
fn a_hard_link_keeps_its_content_when_its_target_is_deleted() {
    let layers = entries([layer().file("target", "abc").hard_link("link", "./target"), layer().file(".wh.target", "")]);
    assert_eq!(tree(&layers).file("/target"), None);
    let (_, link) = tree(&layers).file("/link").unwrap();
    assert_eq!(link.entry.size, 3);
}

#[test]
fn symlinks_resolve_inside_the_root_and_loops_end() {
    let lower = layer()
        .directory("usr/bin")
        .symlink("bin", "usr/bin")
        .symlink("up", "../../../bin")
        .symlink("a", "b")
        .symlink("b", "/a");
    let layers = entries([lower, layer().file("bin/dash", "").symlink("bin/sh", "dash")]);
    let tree = tree(&layers);
    let (real_path, _) = tree.file("/up/sh").unwrap();
    assert_eq!(real_path, "/usr/bin/dash");
    assert_eq!(tree.file_unless_link("/bin/sh"), None);
    assert_eq!(tree.directory("/bin/..").unwrap(), "/usr");
    assert_eq!((tree.file("/a"), tree.list("/bin")), (None, vec!["dash", "sh"]));
}

#[test]
fn a_layer_that_occurs_twice_applies_twice() {
    let add = || layer().file("x", "");
    assert_eq!(listing([add(), layer().file(".wh.x", ""), add()]), ["/x@2"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
    #[test]
    fn no_path_leaves_the_root(path in "[./ab]{0,16}") {
        let normal = normalize(&path);
        prop_assert!(normal == "/" || normal.split('/').skip(1).all(|part| !["", ".", ".."].contains(&part)));
        prop_assert!(normal.starts_with('/') && normalize(&normal) == normal);
    }
}
