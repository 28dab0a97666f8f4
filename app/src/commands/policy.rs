//! `policy set`, `check` and `show`.

use crate::Exit;
use crate::config::read_text;
use crate::output::{self, Output, progress::Waiting};
use crate::site::Site;
use anyhow::{Context as _, Result};
use proofline_core::LogExt;
use proofline_proof::canonical;
use proofline_schemas::Timestamp;
use proofline_schemas::events::{Context, PolicyPublished};
use proofline_schemas::policy::PolicySet;
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub enum Policy {
    /// Put a policy file in force for every tenant, and rescore with no rescan
    Set {
        file: PathBuf,
        #[command(flatten)]
        output: Output,
    },
    /// Check a policy file, and change nothing
    Check {
        file: PathBuf,
        #[command(flatten)]
        output: Output,
    },
    /// Print this tenant's policy with every default filled in. The output is a valid policy file
    Show {
        #[command(flatten)]
        output: Output,
    },
}

pub fn read(path: &Path) -> Result<PolicySet> {
    proofline_policy::read_policy(&read_text(path)?).with_context(|| path.display().to_string())
}

impl Policy {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let (set, output, done) = match self {
            Self::Check { file, output } => (read(&file)?, output, Some("The file is valid")),
            Self::Show { output } => (
                site.catalog()?
                    .policy()?
                    .map(|latest| site.blobs().get_json(latest.policies))
                    .transpose()?
                    .unwrap_or_default(),
                output,
                None,
            ),
            Self::Set { file, output } => {
                let (set, log, mut waiting) = (read(&file)?, site.log()?, Waiting::new(site.cluster.is_some()));
                if set.tenants.values().chain([&set.default]).any(|policy| policy.sboms != Default::default()) {
                    output::note(
                        "warning:",
                        "the sboms section counts only in `scan --policy`, because it changes a scan's id",
                    );
                }
                // It must outrank the policy in force even if this machine's clock is behind.
                let sequence = site
                    .catalog()?
                    .policy()?
                    .map_or(0, |latest| latest.sequence + 1)
                    .max(proofline_core::now_millis() as i64);
                log.publish(
                    &Context::shared(),
                    PolicyPublished { policies: site.blobs().put_json(&set)?, sequence, at: Timestamp::now() },
                )?;
                log.settle(&["uncertainty", "score", "catalog"], &mut |stage, backlog| {
                    waiting.backlog(stage, backlog)
                })?;
                (set, output, Some("The policy is in force"))
            }
        };
        let (policy, hash) = (set.of(&site.tenant), canonical::digest(set.of(&site.tenant)));
        let whole = String::from_utf8(output::json(policy)?)?;
        let text = || {
            done.map_or(format!("# {hash}\n{whole}"), |done| {
                format!("{done}. For the tenant {} its hash is {hash}.\n", site.tenant)
            })
        };
        output.print(&serde_json::json!({"policyHash": hash, "policy": policy}), text).map(|()| Exit::Done)
    }
}
