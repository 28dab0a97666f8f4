//! Bundles, attestations, the ledger, and replay from the log.

mod bundles;
mod conformance;
mod ledger;
mod log_replay;
mod manual;
mod rebuild;
mod signers;

use crate::harness::servers::{Process, free_address, http};
use crate::harness::*;
use proofline_core::{Incoming, Log, Outgoing, Topology};
use proofline_embedded::EmbeddedLog;
use proofline_schemas::events::{self, Envelope, Event, Position};
use serde_json::Value;
use std::sync::Arc;

/// Scans the sample image, and writes its `bundle.zip` and `key.pem`. Returns the image.
fn export_sample(sandbox: &Sandbox) -> String {
    sandbox.import_samples();
    let image = sandbox.sample_image();
    sandbox.scan(&image);
    export(sandbox, &image, "bundle.zip");
    image
}

/// Writes `key.pem` too.
fn export(sandbox: &Sandbox, scan: &str, file: &str) -> Vec<u8> {
    sandbox.run(&["export", scan, "--output", file]).ok();
    sandbox.run(&["keys", "public", "--output", "key.pem"]).ok();
    std::fs::read(sandbox.path(file)).unwrap()
}

fn with_key(algorithm: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.run(&["keys", "generate", "--algorithm", algorithm]).ok();
    sandbox
}

fn configure(sandbox: &mut Sandbox, config: &str) {
    sandbox.environment.push(("PROOFLINE_CONFIG", sandbox.write("config.toml", config)));
}

/// Unpacks a bundle with an ordinary tool, and returns the directory.
fn unpack(sandbox: &Sandbox, file: &str) -> String {
    let directory = text(sandbox.path(&format!("{file}.unpacked")));
    tool("unzip", &["-qo", &text(sandbox.path(file)), "-d", &directory]);
    directory
}

/// The mismatches of a command that must exit 1.
#[track_caller]
fn mismatches(sandbox: &Sandbox, arguments: &[&str]) -> Value {
    sandbox.run(&[arguments, &["--format", "json"]].concat()).exits(1).json()["mismatches"].take()
}

/// Scans the numbered images, each of which adds a leaf to the ledger.
fn scan_numbered(sandbox: &mut Sandbox, numbers: std::ops::Range<usize>) -> Vec<String> {
    let images: Vec<_> = numbers.map(|number| sandbox.numbered_image(number)).collect();
    for image in &images {
        sandbox.scan(image);
    }
    images
}

/// No processor runs on it.
fn open_log(sandbox: &Sandbox, data: &str) -> EmbeddedLog {
    let processors = Arc::new(|| Ok(Default::default()));
    EmbeddedLog::new(&sandbox.path(data).join("log"), Topology::standard(), processors, Default::default())
}

fn records(log: &dyn Log, topic: &str, partition: i32) -> Vec<Incoming> {
    log.read(&Position { topic: topic.into(), partition, offset: 0 }, usize::MAX).unwrap()
}

/// A data directory with the same blobs and events but for `edit`, and with no state and no key.
fn edited_copy(sandbox: &Sandbox, name: &str, topic: &str, edit: impl Fn(&mut Vec<Incoming>)) -> String {
    filtered_copy(sandbox, name, |each, records| {
        if each == topic {
            edit(records)
        }
    })
}

/// The same, with an edit of every topic.
fn filtered_copy(sandbox: &Sandbox, name: &str, edit: impl Fn(&str, &mut Vec<Incoming>)) -> String {
    let from = open_log(sandbox, "data");
    let to = open_log(sandbox, name);
    for each in from.topology().topics() {
        for partition in 0..from.topology().partitions_of(&each) {
            let mut records = records(&from, &each, partition);
            edit(&each, &mut records);
            let outgoing = |input: Incoming| Outgoing { topic: each.clone(), partition, record: input.record };
            if !records.is_empty() {
                to.append(records.into_iter().map(outgoing).collect()).unwrap();
            }
        }
    }
    std::os::unix::fs::symlink(sandbox.path("data/blobs"), sandbox.path(name).join("blobs")).unwrap();
    text(sandbox.path(name))
}

/// Leaves a record that is another event as it is.
fn rewrite<E: Event>(input: &mut Incoming, edit: impl Fn(&mut E)) {
    if let Ok(Envelope { header, mut body }) = input.decode::<E>() {
        edit(&mut body);
        input.record.value = events::encode(&Envelope { header, body }).unwrap().into();
    }
}

/// A real registry that holds the sample image, and that image's reference.
fn registry_with_sample(sandbox: &Sandbox) -> (Process, String) {
    let address = free_address();
    let storage = text(sandbox.path("registry"));
    let config =
        format!("version: 0.1\nstorage: {{filesystem: {{rootdirectory: '{storage}'}}}}\nhttp: {{addr: '{address}'}}\n");
    let mut command = std::process::Command::new("docker-registry");
    command.args(["serve", &sandbox.write("registry.yml", config)]);
    let server = Process::start(&mut command, &sandbox.path("registry.log"));
    eventually("the registry", 60, || http("GET", &address, "/v2/"));
    let from = format!("oci:{}", sandbox.sample_image());
    let reference = format!("{address}/sample:1");
    tool("skopeo", &["--insecure-policy", "copy", "--dest-tls-verify=false", &from, &format!("docker://{reference}")]);
    (server, reference)
}
