//! `policy set`, `check` and `show`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use anyhow::Result;
use proofline_service::policy::{self, TenantPolicy};
use proofline_service::reports::pretty_json;
use serde_json::json;
use std::path::PathBuf;

/// Set, check or show the policy
#[derive(clap::Parser)]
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

impl Command for Policy {
    const RESCORES_THE_FLEET: bool = true;

    fn run(self, context: &Context) -> Result<Exit> {
        let instance = context.instance()?;
        let with_hash = |sentence: &str, policy: &TenantPolicy| {
            format!("{sentence}. For the tenant {} its hash is {}.\n", instance.tenant, policy.policy_hash)
        };
        match self {
            Self::Set { file, output } => {
                let policy = policy::set(instance, &file)?;
                output.print(&json!(policy), || with_hash("The policy is in force", &policy))?;
            }
            Self::Check { file, output } => {
                let policy = policy::check(instance, &file)?;
                output.print(&json!(policy), || with_hash("The file is valid", &policy))?;
            }
            Self::Show { output } => {
                let policy = policy::in_force(instance)?;
                let file = String::from_utf8(pretty_json(&policy.policy)?)?;
                output.print(&json!(policy), || format!("# {}\n{file}", policy.policy_hash))?;
            }
        }
        Ok(Exit::Done)
    }
}
