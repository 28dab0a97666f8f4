//! Input past each limit, under a cap on memory and processor time. `docs/limits.md` lists the limits.

use super::*;
use proofline_image::limits;
use proofline_image::testing::{Layer, gzip};
use proofline_schemas::Digest;

/// The cap is on data, which counts the threads' stacks but not address space that is only reserved.
fn scan_within(sandbox: &Sandbox, mebibytes: u64, seconds: u64, image: &str) -> CommandOutput {
    let caps = [format!("--data={}", mebibytes << 20), format!("--cpu={seconds}")];
    let wrapper = ["timeout", "900", "env", "RAYON_NUM_THREADS=2", "prlimit", &caps[0], &caps[1]];
    run_through(sandbox, &wrapper, &["scan", image, "--format", "json"])
}

fn scan(sandbox: &Sandbox, image: &str) -> CommandOutput {
    scan_within(sandbox, 400, 10, image)
}

/// Unlike `Layout::image`, it does not inflate the layers.
fn image_of(sandbox: &mut Sandbox, layers: &[Value]) -> String {
    let diff_ids: Vec<_> = layers.iter().map(|layer| &layer["digest"]).collect();
    let rootfs = json!({"type": "layers", "diff_ids": diff_ids});
    let config = json!({"architecture": "amd64", "os": "linux", "rootfs": rootfs}).to_string();
    let config = sandbox.layout.blob("config.v1+json", config.as_bytes());
    let manifest = json!({"schemaVersion": 2, "config": config, "layers": layers}).to_string();
    let manifest = sandbox.layout.blob("manifest.v1+json", manifest.as_bytes());
    sandbox.layout.tag("large", manifest)
}

fn image_of_layer(sandbox: &mut Sandbox, layer: &[u8]) -> String {
    let layer = sandbox.layout.blob("layer.v1.tar+gzip", layer);
    image_of(sandbox, &[layer])
}

/// `gzip` of the test kit is quick, and packs too loosely to make a bomb or opaque bytes.
fn well_packed(sandbox: &Sandbox, bytes: &[u8]) -> Vec<u8> {
    Command::new("gzip").args(["-9nc", &sandbox.write("plain", bytes)]).output().unwrap().stdout
}

/// Gzip members with no end of the tar in them, so that copies can follow one another.
fn repeated(layer: Layer, times: usize) -> Vec<u8> {
    let tar = layer.tar();
    gzip(&tar[..tar.len() - 1024]).repeat(times)
}

fn small_files(count: usize) -> Layer {
    let mut layer = Layer::default();
    for number in 0..count {
        layer = layer.file(&format!("files/{}/{number}", number / 1000), number.to_string());
    }
    layer
}

#[test]
fn a_layer_over_the_size_limit_is_not_read() {
    let mut sandbox = Sandbox::new();
    let mut layer = sandbox.layout.blob("layer.v1.tar", b"");
    let size = limits::LAYER_BYTES + 1;
    layer["size"] = size.into();
    std::fs::File::create(sandbox.layout.blob_path(Digest::of(b""))).unwrap().set_len(size).unwrap();
    let image = image_of(&mut sandbox, &[layer]);
    scan(&sandbox, &image).refuses("layer size limit of 68719476736 bytes");
}

#[test]
fn a_bomb_is_refused_by_its_expansion() {
    let mut sandbox = Sandbox::new();
    let mut header = Layer::default().file("zeros", "").tar()[..512].to_vec();
    header[124..136].copy_from_slice(format!("{:011o}\0", 4u64 << 30).as_bytes());
    header[148..156].fill(b' ');
    let sum: u32 = header.iter().map(|&byte| u32::from(byte)).sum();
    header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    let zeros = well_packed(&sandbox, &vec![0; 1 << 20]).repeat(4096);
    let image = image_of_layer(&mut sandbox, &[gzip(&header), zeros].concat());
    scan(&sandbox, &image).refuses("expansion limit (200 times its size");
}

#[test]
#[ignore = "reads five million tar headers"]
fn a_layer_with_too_many_files_is_refused() {
    let mut sandbox = Sandbox::new();
    let image = image_of_layer(&mut sandbox, &repeated(small_files(10_000), limits::ENTRIES_PER_LAYER / 10_000 + 1));
    scan_within(&sandbox, 1500, 300, &image).refuses("file count limit of 5000000");
}

#[test]
#[ignore = "applies ten million entries"]
fn layers_that_repeat_count_towards_the_files_of_the_image() {
    let mut sandbox = Sandbox::new();
    let layer = sandbox.layout.blob("layer.v1.tar+gzip", &small_files(20_000).gzip());
    let image = image_of(&mut sandbox, &vec![layer; limits::LAYERS]);
    scan_within(&sandbox, 1500, 300, &image).refuses("file count limit of 10000000");
}

#[test]
#[ignore = "makes and scans a million files"]
fn a_million_small_files_are_accepted() {
    let mut sandbox = Sandbox::new();
    let image = image_of_layer(&mut sandbox, &small_files(1_000_000).file("etc/os-release", "ID=debian\n").gzip());
    assert_eq!(scan_within(&sandbox, 1500, 300, &image).ok().json()["distribution"]["id"], "debian");
}

#[test]
fn directories_that_paths_only_imply_are_counted() {
    let mut sandbox = Sandbox::new();
    let mut deep = Layer::default();
    for number in 0..4000 {
        deep = deep.file(&format!("{number}{}", "/a".repeat(2000)), "");
    }
    let image = image_of_layer(&mut sandbox, &deep.gzip());
    scan_within(&sandbox, 1200, 60, &image).refuses("directory count limit of 2000000");
}

#[test]
fn a_path_may_be_as_long_as_the_limit_and_no_longer() {
    let mut sandbox = Sandbox::new();
    let longest = "a/".repeat(limits::PATH_BYTES / 2 - 1) + "bc";
    let mut image_with = |path: &str| {
        let layer = Layer::default().file(path, "").gzip();
        sandbox.layout.image(&path.len().to_string(), &[&layer], json!({}))
    };
    let within = image_with(&longest);
    let over = image_with(&format!("{longest}d"));
    scan(&sandbox, &within).ok();
    scan(&sandbox, &over).refuses("path length limit of 4096 bytes");
}

#[test]
#[ignore = "reads half a gigabyte of names"]
fn the_paths_of_a_layer_are_limited_together() {
    let mut sandbox = Sandbox::new();
    let image = image_of_layer(&mut sandbox, &repeated(Layer::default().file(&"n".repeat(4096), ""), 140_000));
    scan_within(&sandbox, 1000, 300, &image).refuses("total path length limit of 536870912 bytes");
}

#[test]
fn a_manifest_over_the_size_limit_is_not_read() {
    let mut sandbox = Sandbox::new();
    let mut manifest = sandbox.layout.blob("manifest.v1+json", b"{}");
    std::fs::File::create(sandbox.layout.blob_path(Digest::of(b"{}"))).unwrap().set_len(4 << 30).unwrap();
    // Whether or not its descriptor admits to the size.
    for size in [2, 4u64 << 30] {
        manifest["size"] = size.into();
        let image = sandbox.layout.tag(&size.to_string(), manifest.clone());
        scan(&sandbox, &image).refuses("manifest size limit of 16777216 bytes");
    }
}

#[test]
fn archives_that_nest_too_deep_are_listed_as_unread_and_stay_opaque() {
    const NEST: &str = "import io, sys, zipfile
content = b''
for _ in range(200):
    out = io.BytesIO()
    with zipfile.ZipFile(out, 'w') as jar:
        jar.writestr('inner.jar', content)
    content = out.getvalue()
open(sys.argv[1], 'wb').write(content)";
    let mut sandbox = Sandbox::new();
    tool("python3", &["-c", NEST, &text(sandbox.path("deep.jar"))]);
    let hex: String = Rng::new(1).bytes(40_000).iter().map(|byte| format!("{byte:02x}")).collect();
    let jar = std::fs::read(sandbox.path("deep.jar")).unwrap();
    let layer_wrapped = |times: usize| {
        let mut wrapped = hex.clone().into_bytes();
        for _ in 0..times {
            wrapped = well_packed(&sandbox, &wrapped);
        }
        Layer::default().file("deep.jar", &jar).file("deep.gz", wrapped).gzip()
    };
    let layers = [layer_wrapped(6), layer_wrapped(7)];
    let image = sandbox.layout.image("deep", &[&layers[0], &layers[1]], json!({}));
    let report = scan(&sandbox, &image).ok().json();
    let gap = find(&report["coverage"], "name", "/deep.jar");
    assert!(gap["covered"] == false, "{gap}");
    assert!(string(&gap["detail"]).contains("nest deeper than the limit of 4"), "{gap}");
    let opaque = |layer: usize| report["entropy"]["layers"][layer]["opaqueBytes"].as_u64().unwrap();
    assert_eq!(opaque(0), 0, "{}", report["entropy"]);
    assert!(opaque(1) > 30_000, "{}", report["entropy"]);
}

#[test]
fn scripts_that_nest_too_deep_leave_the_entrypoint_unresolved() {
    let mut sandbox = Sandbox::new();
    let shell = program(&sandbox, "ret");
    let calls = |count, body: fn(usize) -> String| {
        (0..count).map(|number| format!("f{number}() {{ {}; }}\n", body(number + 1))).collect::<String>()
    };
    let scripts = [
        calls(1000, |next| format!("f{next}")) + "f0",
        calls(40, |next| format!("f{next}; f{next}")) + "f40() { :; }\nf0",
        format!("{}true{}", "( ".repeat(20_000), " )".repeat(20_000)),
        ". /start".into(),
    ];
    for (number, script) in scripts.iter().enumerate() {
        let layer = Layer::default().executable("bin/sh", &shell).executable("start", format!("#!/bin/sh\n{script}\n"));
        let image = sandbox.layout.image(&number.to_string(), &[&layer.gzip()], json!({"Entrypoint": ["/start"]}));
        let entry = scan(&sandbox, &image).ok().json()["closure"]["entry"].take();
        find(&entry["diagnostics"], "reason", "RecursionLimitReached");
        assert_eq!(entry["outcome"], "unresolved", "script {number}");
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_program_with_too_large_a_graph_is_listed_as_not_analysed() {
    let mut sandbox = Sandbox::new();
    // Each byte is a return. Unchecked, their records would take 1.5 GB.
    let layer = Layer::default().executable("main", program(&sandbox, ".fill 64000000, 1, 0xc3"));
    let image = sandbox.layout.image("large", &[&layer.gzip()], json!({"Entrypoint": ["/main"]}));
    let report = scan_within(&sandbox, 1300, 60, &image).ok().json();
    let listed = find(&report["closure"]["unanalysed"], "path", "/main");
    assert_eq!(listed["reason"], "limit", "{listed}");
    assert!(string(&listed["detail"]).contains("limit on instructions"), "{listed}");
}
