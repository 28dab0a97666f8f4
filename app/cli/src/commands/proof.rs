//! `proof verify` and `proof status`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::flags::{RevisionFlags, TrustFlags};
use crate::output::Output;
use crate::render::print_unverified_bundle;
use anyhow::Result;
use proofline_api::proofs::AttestationStatus;
use proofline_audit::Verified;
use proofline_service::bundles::{self, BundleCheck};
use proofline_service::{attestation, keys};
use proofline_text::{counted, plain, short_id};
use std::path::PathBuf;

/// Check a proof bundle, or show where a score is attested
#[derive(clap::Parser)]
pub enum Proof {
    /// Check a bundle's signatures, hashes and place in the ledger. It needs no data directory and no network
    #[command(mut_arg("key", |key| key.required(true)))]
    Verify(Verify),
    /// Show whether a score is signed, in the ledger, and in Rekor
    Status {
        #[command(flatten)]
        which: RevisionFlags,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(clap::Args)]
pub struct Verify {
    /// A zip from `proofline export`
    file: PathBuf,
    #[command(flatten)]
    trust: TrustFlags,
    /// Also require an entry in the Rekor log that has this public key
    #[arg(long, value_name = "PEM")]
    rekor_key: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

impl Command for Proof {
    fn run(self, context: &Context) -> Result<Exit> {
        match self {
            Self::Verify(verify) => verify.run(),
            Self::Status { which, output } => {
                let status = attestation::settled_status(context.instance()?, &which.scan, which.revision)?;
                output.print(&status, || render_status(&status))?;
                Ok(Exit::Done)
            }
        }
    }
}

impl Verify {
    fn run(self) -> Result<Exit> {
        let rekor_keys = keys::read_public_keys(self.rekor_key.as_slice())?;
        match bundles::verify(&self.file, &self.trust.keys()?, &rekor_keys)? {
            BundleCheck::Verified(bundle) => {
                self.print_verified(&bundle)?;
                Ok(Exit::Done)
            }
            BundleCheck::Failed(mismatches) => {
                print_unverified_bundle(&self.file, &mismatches, &self.output)?;
                Ok(Exit::Failed)
            }
        }
    }

    fn print_verified(&self, Verified { contents, key_id, members }: &Verified) -> Result<()> {
        let image = contents.manifest()?.artifact_digest;
        let root = contents.root()?;
        let leaf = contents.leaf()?;
        // An entry that was not checked is not vouched for.
        let rekor_index = match &contents.rekor {
            Some(entry) if self.rekor_key.is_some() => Some(entry.index()),
            _ => None,
        };
        let answer = serde_json::json!({
            "verified": true,
            "scanId": leaf.scan_id,
            "revision": leaf.revision,
            "imageDigest": image,
            "proofRoot": leaf.proof_root,
            "score": root.score,
            "verdict": root.verdict,
            "keyId": key_id,
            "members": members,
            "ledgerIndex": contents.inclusion.index,
            "rekorIndex": rekor_index,
            "mismatches": [],
        });
        self.output.print(&answer, || {
            let rekor = match rekor_index {
                Some(index) => format!("entry {index}"),
                None if contents.rekor.is_some() => "not checked; --rekor-key checks the bundle's entry".to_owned(),
                None => "the bundle has no entry".to_owned(),
            };
            let members = counted(*members, "member");
            [
                line("Verified", &format!("revision {} of scan {}, {members}", leaf.revision, short_id(leaf.scan_id))),
                line("Image", &image.to_string()),
                line("Score", &format!("{} ({})", root.score, root.verdict)),
                line("Proof", &leaf.proof_root.to_string()),
                line("Key", key_id),
                line("Ledger", &format!("leaf {}", contents.inclusion.index)),
                line("Rekor", &rekor),
            ]
            .concat()
        })
    }
}

fn render_status(status: &AttestationStatus) -> String {
    let mut text = String::new();
    if let Some(id) = &status.key_id {
        text += &line("Key", id);
    }
    if let Some(index) = status.ledger_index {
        text += &line("Ledger", &format!("leaf {index}"));
    }
    if let Some(index) = status.rekor.as_ref().and_then(|rekor| rekor.log_index) {
        text += &line("Rekor", &format!("entry {index}"));
    }
    for why in &status.unattested {
        text += &line("Unattested", why);
    }
    text
}

fn line(label: &str, text: &str) -> String {
    format!("{label:<10} {}\n", plain(text))
}
