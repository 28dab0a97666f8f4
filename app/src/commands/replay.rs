//! `score replay`.

use super::score::Which;
use crate::Exit;
use crate::output::{Output, counted, plain, short};
use crate::replay::{Outcome, replay};
use crate::site::Site;
use anyhow::Result;

const SHOWN_MISMATCHES: usize = 10;

#[derive(clap::Args)]
pub struct Replay {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    output: Output,
}

impl Replay {
    pub fn run(self, open: &dyn Fn() -> Result<Site>) -> Result<Exit> {
        print_replay(&replay(&self.which.load(&open()?)?)?, &self.output)
    }
}

pub fn print_replay(outcome: &Outcome, output: &Output) -> Result<Exit> {
    output.print(outcome, || {
        let which = format!("Revision {} of scan {}", outcome.revision, short(outcome.scan_id));
        if outcome.matches {
            let from = if outcome.rematched { "the stored graph and feeds" } else { "the recorded facts" };
            let nodes = counted(outcome.nodes_compared, "node");
            return format!(
                "{which} matches: {nodes} recomputed from {from}.\nScore {}, proof {}\n",
                outcome.score, outcome.proof_root
            );
        }
        let lines =
            outcome.mismatches.iter().take(SHOWN_MISMATCHES).map(|found| format!("  {}\n", plain(&found.to_string())));
        format!(
            "{which} does NOT match, in {}:\n{}",
            counted(outcome.mismatches.len(), "place"),
            lines.collect::<String>()
        )
    })?;
    Ok(if outcome.matches { Exit::Done } else { Exit::Failed })
}
