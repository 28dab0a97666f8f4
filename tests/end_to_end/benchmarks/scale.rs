//! Images far larger than most.

use super::{Cost, copy_of, measure};
use crate::harness::*;
use crate::real_images::{import_real_feeds, layout, real_image};
use proofline_image::testing::Layer;
use serde_json::json;

#[test]
#[ignore = "a benchmark"]
fn a_million_small_files_take_under_thirty_seconds() {
    let mut sandbox = Sandbox::new();
    let mut layer: Layer = debian(&[("alpha", "1")]);
    for number in 0..1_000_000_u32 {
        layer = layer.file(&format!("srv/data/{}/item-{number}.txt", number / 500), number.to_string());
    }
    let image = sandbox.layout.image("many", &[&layer.gzip()], json!({}));
    let Cost { seconds, peak_mib, .. } = measure(&sandbox, &["scan", &image]);
    eprintln!("a million files: {seconds} s, {peak_mib:.0} MiB");
    assert!(seconds < 30.0);
    assert!(peak_mib * 1.048576 < 500.0);
}

/// Nine more copies of the whole tree, each in a directory and a layer of its own. Every file has a byte added, so that none is known.
const GROW: &str = r#"
umoci raw unpack --rootless --image "$LAYOUT:apps" root; skopeo --insecure-policy copy -q "oci:$LAYOUT:apps" oci:large:apps
for copy in 1 2 3 4 5 6 7 8 9; do
  find root -type f -print0 | python3 -c 'import sys; [open(path, "ab").write(b"\n") for path in sys.stdin.buffer.read().split(b"\0")[:-1]]'
  tar -C root --transform "s|^\.|opt/$copy|S" -cf layer.tar .; umoci raw add-layer --image large:apps layer.tar
done; rm -rf root layer.tar"#;

#[test]
#[ignore = "a benchmark"]
fn ten_times_the_image_takes_ten_times_as_long() {
    let prepared = Sandbox::new();
    import_real_feeds(&prepared);
    tool("sh", &["-ec", &format!("cd {}; LAYOUT={}; {GROW}", text(prepared.path("")), layout())]);
    let once = measure(&copy_of(&prepared), &["scan", &real_image("apps")]);
    let tenfold = measure(&copy_of(&prepared), &["scan", &text(prepared.path("large"))]);
    eprintln!(
        "apps: {} s, {:.0} MiB; ten times: {} s, {:.0} MiB",
        once.seconds, once.peak_mib, tenfold.seconds, tenfold.peak_mib
    );
    assert!(tenfold.seconds <= 11.0 * once.seconds);
    assert!(tenfold.peak_mib <= 2.0 * once.peak_mib);
}
