//! The places where a verification or a replay departs from the record.

use crate::output::Output;
use anyhow::Result;
use proofline_proof::breakdown::Mismatch;
use proofline_text::{counted, plain};
use serde_json::json;
use std::path::Path;

const SHOWN_MISMATCHES: usize = 10;

pub fn mismatches(verdict: &str, mismatches: &[Mismatch]) -> String {
    let mut text = format!("{}, in {}:\n", plain(verdict), counted(mismatches.len(), "place"));
    for mismatch in mismatches.iter().take(SHOWN_MISMATCHES) {
        text += &format!("  {}\n", plain(&mismatch.to_string()));
    }
    if mismatches.len() > SHOWN_MISMATCHES {
        text += "  and more, which --format json lists\n";
    }
    text
}

/// The JSON has the field that a script reads after `proof verify`, and the one that it reads after `score replay`.
pub fn print_unverified_bundle(file: &Path, found: &[Mismatch], output: &Output) -> Result<()> {
    let answer = json!({"verified": false, "matches": false, "mismatches": found});
    output.print(&answer, || mismatches(&format!("{} does NOT verify", file.display()), found))
}
