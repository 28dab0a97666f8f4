//! The benchmark on `fixtures/corpus`. It leaves `corpus.json` and `corpus.html` in the target directory's `tmp`.

use crate::root::{LANGUAGES, TestRoot, judge, shell};
use proofline_native::read_debug_symbols;
use proofline_schemas::reach::{ReachReason, Reachability};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Instant;

const CORPUS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../fixtures/corpus");
const ARM64_ROOT: &str = "/usr/aarch64-linux-gnu";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Sample {
    name: String,
    target: String,
    build: Vec<String>,
    sink: String,
    expected_path: Option<Vec<String>>,
    expected_dead_reason: Option<ReachReason>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Outcome {
    name: String,
    live: bool,
    class: Reachability,
    reason: ReachReason,
    replayed: bool,
    milliseconds: u128,
    #[serde(skip)]
    surprise: Option<String>,
}

/// Each sample is built twice: once so that its sink runs, and once so that it cannot.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Variant {
    Live,
    Dead,
}

fn measure(sample: &Sample, variant: Variant) -> Outcome {
    let image = TestRoot::new();
    let live = variant == Variant::Live;
    let variant = if live { "live" } else { "dead" };
    let directory = image.path("app");
    let source = format!("{CORPUS}/src");
    let variables = [("SRC", &*source), ("LIVE", if live { "1" } else { "0" }), ("VARIANT", variant)];
    shell(&directory, &variables, &sample.build.join("\n"));
    if sample.target == "arm64" {
        image.run(&format!("cp -L {ARM64_ROOT}/lib/{{ld-linux-aarch64.so.1,libc.so.6}} lib/"));
    }
    // Where the program can be run, that shows whether its label is true.
    let runner = match sample.target.as_str() {
        "x86-64" => Some(String::new()),
        "arm64" => Some(format!("qemu-aarch64 -L {ARM64_ROOT}")),
        _ => None,
    };
    if let Some(runner) = runner {
        assert_eq!(shell(&directory, &[], &format!("{runner} ./app")).contains("sink ran"), live, "{}", sample.name);
    }
    if live && (sample.target != "x86-64" && !sample.name.starts_with("library")) {
        crate::hostile::mutate(&fs::read(directory.join("app")).unwrap());
    }
    let started = Instant::now();
    let mut graph = image.analyse(&["/app/app"]).graph;
    let stored = graph.to_bytes().unwrap();
    if let Ok(debug) = fs::read(directory.join("app.debug")) {
        assert_eq!(judge(&graph, &sample.sink).reason, ReachReason::SinkNotLocated, "{}", sample.name);
        assert_eq!(graph.add_symbols(&read_debug_symbols(&debug).unwrap()), 1, "{}", sample.name);
    }
    let files =
        graph.files().iter().map(|file| file.description.path.as_str()).filter(|path| path.starts_with("/app/"));
    let sink = proofline_schemas::advisory::Sink {
        name: sample.sink.clone(),
        origin: proofline_schemas::advisory::SinkOrigin::Evidence,
    };
    let judgement = graph.judge(LANGUAGES, files, &[sink]);
    let milliseconds = started.elapsed().as_millis();
    let frames = judgement.witness.iter().flat_map(|witness| &witness.frames);
    let path: Vec<_> = frames.map(|frame| frame.function.clone()).collect();
    let is_expected = if live {
        sample.expected_path.as_ref().is_none_or(|expected| *expected == path && judgement.reason == ReachReason::Path)
    } else {
        sample.expected_dead_reason.is_none_or(|expected| expected == judgement.reason)
    };
    let name = format!("{}-{variant}", sample.name);
    let reason = judgement.reason;
    let surprise = if is_expected { None } else { Some(format!("{name}: {reason} {path:?}")) };
    let replayed = image.analyse(&["/app/app"]).graph.to_bytes().unwrap() == stored;
    Outcome { name, live, class: reason.class(), reason, replayed, milliseconds, surprise }
}

fn html(metrics: &BTreeMap<&str, f64>, baseline: &BTreeMap<String, f64>, outcomes: &[Outcome]) -> String {
    let row = |cells: &[String]| format!("<tr><td>{}</td></tr>\n", cells.join("</td><td>"));
    let stored = |name: &str| baseline.get(name).map(f64::to_string).unwrap_or_default();
    let metrics: String =
        metrics.iter().map(|(name, value)| row(&[name.to_string(), value.to_string(), stored(name)])).collect();
    let samples: String = outcomes
        .iter()
        .map(|outcome| {
            row(&[
                outcome.name.clone(),
                outcome.class.to_string(),
                outcome.reason.to_string(),
                outcome.milliseconds.to_string(),
            ])
        })
        .collect();
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>Reachability corpus</title>\n\
         <style>body{{font:15px system-ui;margin:2em}}td,th{{padding:.2em 1em;text-align:left}}</style>\n\
         <h1>Reachability corpus</h1>\n<table><tr><th>Measure<th>Now<th>Baseline</tr>\n{metrics}</table>\n\
         <h2>Samples</h2>\n<table><tr><th>Sample<th>Class<th>Reason<th>ms</tr>\n{samples}</table>\n"
    )
}

#[test]
fn the_corpus_is_classed_soundly_and_no_worse_than_its_baseline() {
    let read = |name: &str| fs::read(Path::new(CORPUS).join(name)).unwrap();
    let samples: Vec<Sample> = serde_json::from_slice(&read("corpus.json")).unwrap();
    let baseline: BTreeMap<String, f64> = serde_json::from_slice(&read("baseline.json")).unwrap();
    let programs: Vec<_> =
        samples.iter().flat_map(|sample| [(sample, Variant::Live), (sample, Variant::Dead)]).collect();
    let lanes = std::thread::scope(|scope| {
        let lanes: Vec<_> = programs
            .chunks(programs.len().div_ceil(2))
            .map(|lane| {
                scope.spawn(|| lane.iter().map(|&(sample, variant)| measure(sample, variant)).collect::<Vec<_>>())
            })
            .collect();
        lanes.into_iter().map(|lane| lane.join().unwrap()).collect::<Vec<_>>()
    });
    let outcomes: Vec<Outcome> = lanes.into_iter().flatten().collect();
    let count = |wanted: &dyn Fn(&Outcome) -> bool| outcomes.iter().filter(|outcome| wanted(outcome)).count() as f64;
    let percent = |part: f64, whole: f64| (1000.0 * part / whole).round() / 10.0;
    let all = outcomes.len() as f64;
    let proven = count(&|outcome| outcome.live && outcome.class == Reachability::Reachable);
    let mut times: Vec<_> = outcomes
        .iter()
        .filter(|outcome| outcome.class == Reachability::Reachable)
        .map(|outcome| outcome.milliseconds)
        .collect();
    times.sort_unstable();
    let metrics = BTreeMap::from([
        ("precision", percent(proven, count(&|outcome| outcome.class == Reachability::Reachable))),
        ("recall", percent(proven, count(&|outcome| outcome.live))),
        ("definite", percent(count(&|outcome| outcome.class != Reachability::Unknown), all)),
        ("unknown", percent(count(&|outcome| outcome.class == Reachability::Unknown), all)),
        ("replay", percent(count(&|outcome| outcome.replayed), all)),
        ("medianMillisecondsToFirstPath", times[times.len() / 2] as f64),
    ]);
    let output = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let report = serde_json::json!({ "metrics": metrics, "baseline": baseline, "samples": outcomes });
    fs::write(output.join("corpus.json"), serde_json::to_vec_pretty(&report).unwrap()).unwrap();
    fs::write(output.join("corpus.html"), html(&metrics, &baseline, &outcomes)).unwrap();
    println!("{} programs: {metrics:?}", outcomes.len());

    let wrong = |outcome: &&Outcome| {
        outcome.class == if outcome.live { Reachability::NotProvenReachable } else { Reachability::Reachable }
    };
    assert_eq!(outcomes.iter().filter(wrong).map(|outcome| &outcome.name).collect::<Vec<_>>(), [""; 0]);
    assert_eq!(outcomes.iter().filter_map(|outcome| outcome.surprise.as_ref()).collect::<Vec<_>>(), [""; 0]);
    assert!(metrics["definite"] >= 80.0);
    for (name, stored) in &baseline {
        assert!(metrics[&**name] >= stored - 1.0, "{name} fell from {stored} to {}", metrics[&**name]);
    }
}
