use super::shell;
use crate::Image;
use crate::testing::{Fixture, Layer, gzip};
use proofline_schemas::Digest;
use serde_json::json;

fn error(fixture: &Fixture, reference: &str, platform: Option<&str>) -> String {
    fixture.open(reference, platform).unwrap_err().to_string()
}

fn unpacks(fixture: &Fixture, image: &Image) {
    for layer in &image.layers {
        let (unpacked, _) = fixture.store.unpack(layer).unwrap();
        assert!(!unpacked.entries.is_empty());
    }
}

#[test]
fn a_layout_its_archive_and_its_upload_are_one_image() {
    let mut fixture = Fixture::default();
    let layer = Layer::default().file("a", "one").gzip();
    let reference = fixture.layout.image("app:1.0", &[&layer, &layer], json!({"Cmd": ["run"], "Entrypoint": null}));
    let image = fixture.open(&reference, None).unwrap();
    assert_eq!((image.plan.layers.len(), image.layers.len(), &image.plan.launch.cmd[0][..]), (2, 1, "run"));

    let root = fixture.directory.path();
    shell(root, "tar -C layout -cf plain . && gzip -c plain > packed");
    let uploaded = Image::open(&image.clone().upload(&fixture.store).unwrap(), None, &fixture.store).unwrap();
    let others = ["layout", "plain", "packed", "packed:1.0"]
        .map(|name| fixture.open(&format!("{}/{name}", root.display()), None));
    for other in others.into_iter().map(Result::unwrap).chain([uploaded]) {
        assert_eq!((other.digest, &other.plan), (image.digest, &image.plan));
        unpacks(&fixture, &other);
    }
}

#[test]
fn an_old_docker_save_may_link_and_compress_its_layers() {
    let fixture = Fixture::default();
    let first = Layer::default().file("a", "one").tar();
    let second = Layer::default().file("b", "two").tar();
    let diff_ids = [&first, &second, &first].map(|layer| Digest::of(layer));
    let config = json!({"os": "linux", "architecture": "amd64", "rootfs": {"diff_ids": diff_ids}}).to_string();
    let name = format!("{}.json", Digest::of(config.as_bytes()).hex());
    let listing = json!([{"Config": name, "RepoTags": null, "Layers": ["1/layer.tar", "2.tar.gz", "3/layer.tar"]}]);
    let archive = Layer::default().file("1/layer.tar", &first).file("2.tar.gz", gzip(&second));
    let archive = archive
        .symlink("3/layer.tar", "../1/layer.tar")
        .file(&name, &config)
        .file("manifest.json", listing.to_string());
    let path = fixture.directory.path().join("saved");
    std::fs::write(&path, archive.gzip()).unwrap();
    let image = fixture.open(path.to_str().unwrap(), None).unwrap();
    assert_eq!((image.digest, &image.plan.layers[..]), (Digest::of(config.as_bytes()), &diff_ids[..]));
    unpacks(&fixture, &image);
}

#[test]
fn a_platform_is_chosen_through_nested_indexes_past_attestations() {
    let mut fixture = Fixture::default();
    let entries = [("unknown", "unknown"), ("linux", "s390x"), ("linux", "arm64")].map(|(os, architecture)| {
        let mut entry = fixture.layout.manifest(architecture, &[], json!({}));
        entry["platform"] = json!({"os": os, "architecture": architecture});
        entry
    });
    let index = |entries| fixture.layout.blob("index.v1+json", json!({"manifests": entries}).to_string().as_bytes());
    let reference = fixture.layout.tag("multi", index(json!([index(json!(entries))])));
    assert_eq!(fixture.open(&reference, Some("linux/arm64/v8")).unwrap().plan.platform, "linux/arm64");
    assert_eq!(
        error(&fixture, &reference, Some("riscv64")),
        "the image has no platform linux/riscv64; choose with --platform from linux/s390x, linux/arm64"
    );
}

#[test]
fn each_mistake_has_a_message_of_its_own() {
    let mut fixture = Fixture::default();
    let layer = Layer::default().file("a", "one").gzip();
    let reference = fixture.layout.image("one", &[&layer], json!({}));
    fixture.layout.image("two", &[], json!({}));
    let root = fixture.directory.path().display();
    let blob = fixture.layout.blob_path(Digest::of(&layer));
    assert!(error(&fixture, &format!("oci:{root}/layout"), None).ends_with(":TAG, from: one, two"));
    assert!(error(&fixture, &format!("oci:{root}/layout:three"), None).ends_with("no tag \"three\"; it has: one, two"));
    assert!(error(&fixture, &format!("oci:{root}/nowhere:one"), None).contains("nowhere: No such file"));
    assert!(error(&fixture, &format!("{root}"), None).ends_with("use dir:DIRECTORY"));
    assert!(error(&fixture, &reference, Some("linux/arm64")).ends_with("it has linux/amd64"));
    std::fs::write(&blob, &layer[..20]).unwrap();
    assert!(error(&fixture, &reference, None).contains("is truncated: it has 20 of its"));
    assert!(error(&fixture, blob.to_str().unwrap(), None).contains("is not a whole image archive"));
    std::fs::remove_file(&blob).unwrap();
    assert!(error(&fixture, &reference, None).ends_with("is missing from the image"));
}

#[test]
fn a_root_directory_s_digest_follows_its_content_and_not_its_place_or_times() {
    let fixture = Fixture::default();
    let root = fixture.directory.path();
    shell(root, "mkdir -p a/etc; echo x > a/etc/f; ln -s /etc/passwd a/link; mkfifo a/pipe; cp -a a b; cp -a a c");
    shell(root, "touch -d 2001-01-01 b/etc/f; echo y > c/etc/f");
    let open = |name: &str| fixture.open(&format!("dir:{}/{name}", root.display()), None).unwrap();
    let a = open("a");
    let b = open("b");
    let c = open("c");
    assert_eq!((a.digest, &a.plan), (b.digest, &b.plan));
    assert_ne!(a.digest, c.digest);
    let (unpacked, _) = fixture.store.unpack(&a.layers[0]).unwrap();
    let paths: Vec<_> = unpacked.entries.into_iter().map(|entry| entry.path).collect();
    assert_eq!(paths, ["/etc", "/etc/f", "/link"].map(Box::from));
}
