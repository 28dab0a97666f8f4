//! Measures reachability and replay on a corpus whose answers the caller knows.

use crate::call::{Call, Document, NoQuery};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::route::Route;
use proofline_api::access::Scope;
use proofline_api::bench::{Corpus, Judged, MAX_CASES, Measures, NamedRate};
use proofline_api::protocol::HTML;
use proofline_console::escape;
use proofline_service::bench::Benchmark;
use std::time::Instant;

pub fn routes() -> Vec<Route> {
    vec![
        Route::post("bench_run", "bench/run", Scope::Scan, run)
            .summary("Measure reachability and replay on a labelled corpus")
            .also_at("/bench/run")
            .serves(&[HTML]),
    ]
}

fn run(call: &Call, _: NoQuery, Document(corpus): Document<Corpus>) -> Answer<Reply<Measures>> {
    if !(1..=MAX_CASES).contains(&corpus.cases.len()) || corpus.cases.iter().any(|case| case.sink.is_empty()) {
        return Err(Problem::unprocessable(format!("give 1 to {MAX_CASES} cases, each with a sink")));
    }
    let mut benchmark = Benchmark::default();
    for case in corpus.cases {
        let started = Instant::now();
        let revision = call.revision(&case.scan, None)?;
        benchmark.judge(case, &revision, started)?;
    }
    let measures = benchmark.measures(corpus.baseline.as_ref());
    if call.accepts("text/html") { Ok(Reply::other(HTML, page(&measures))) } else { Reply::json(&measures) }
}

fn page(measures: &Measures) -> String {
    let mut rates = String::new();
    for NamedRate { name, rate } in measures.rates.named() {
        let rate = rate.map_or("no case".to_owned(), |rate| rate.to_string());
        let note = if measures.regressions.contains(&name) { ", a regression" } else { "" };
        rates += &format!("<li>{name}: {rate}{note}");
    }
    let mut rows = String::new();
    for Judged { scan_id, sink, reachable, class, milliseconds } in &measures.cases {
        rows += &format!("<tr><td>{scan_id}<td>{}<td>{reachable}<td>{class}<td>{milliseconds}\n", escape(sink));
    }
    let wrongly_ruled_out = measures.wrongly_ruled_out;
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>Reachability benchmark</title><h1>Reachability benchmark</h1>\n\
         <ul>{rates}<li>wrongly ruled out: {wrongly_ruled_out}</ul>\n\
         <table><tr><th>Scan<th>Sink<th>Truly reachable<th>Class<th>Milliseconds\n{rows}</table>\n"
    )
}
