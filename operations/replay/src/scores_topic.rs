//! The topic that carries every score.

use anyhow::Result;
use proofline_core::Log;
use std::collections::BTreeMap;

pub const SCORES: &str = "score-ledger";

/// The offset that each partition ends at. Whatever caused a score below those is on the log already.
pub fn end_offsets(log: &dyn Log) -> Result<BTreeMap<i32, i64>> {
    let lags = log.lag("catalog")?.into_iter().filter(|lag| lag.topic == SCORES);
    Ok(lags.map(|lag| (lag.partition, lag.end)).collect())
}
