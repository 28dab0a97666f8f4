//! Times each writer and the diff on 5,000 components, and fails if one is over its budget.

#[path = "../tests/formats/sample.rs"]
mod sample;

use proofline_formats::*;
use std::time::Instant;

const RUNS: usize = 11;

type Writer<'a> = &'a dyn Fn() -> Vec<u8>;

fn main() {
    let old = sample::report(5000, "1.9.0");
    let new = sample::report(5000, "1.10.0");
    let cases: [(&str, u128, Writer); 7] = [
        ("CycloneDX Protobuf", 150, &|| cyclonedx(&new, Encoding::Protobuf)),
        ("CycloneDX JSON", 500, &|| cyclonedx(&new, Encoding::Json)),
        ("SPDX 2.3", 500, &|| spdx2(&new)),
        ("SPDX 3.0.1", 500, &|| spdx3(&new)),
        ("SARIF", 500, &|| sarif(&new)),
        ("BOM-Index", 150, &|| bom_index(&new)),
        ("diff, as JSON", 200, &|| serde_json::to_vec(&diff::diff(&old, &new)).unwrap()),
    ];
    for (name, budget, write) in cases {
        let mut runs = Vec::new();
        for _ in 0..RUNS {
            let started = Instant::now();
            let size = write().len();
            runs.push((started.elapsed(), size));
        }
        runs.sort();
        let (median, size) = runs[RUNS / 2];
        println!("{name:20} {median:>9.1?} {size:>9} bytes");
        assert!(median.as_millis() <= budget, "{name} is over its budget of {budget} ms");
    }
}
