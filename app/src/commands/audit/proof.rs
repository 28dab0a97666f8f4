//! `proof verify` and `proof status`.

use super::standing::standing;
use crate::Exit;
use crate::commands::evidence::read_file;
use crate::commands::score::Which;
use crate::config::read_public_keys;
use crate::output::{Output, counted, plain, short};
use crate::site::Site;
use anyhow::{Result, bail};
use proofline_audit::{MAX_BUNDLE_BYTES, Rejection, Verified};
use proofline_proof::keys::PublicKey;
use proofline_proof::ledger::Mismatch;
use serde_json::json;
use std::path::{Path, PathBuf};

const SHOWN_MISMATCHES: usize = 10;

#[derive(clap::Subcommand)]
pub enum Proof {
    /// Check a bundle's signatures, hashes and place in the ledger. It needs no data directory and no network
    #[command(mut_arg("key", |key| key.required(true)))]
    Verify {
        /// A zip from `proofline export`
        file: PathBuf,
        #[command(flatten)]
        trust: Trust,
        /// Also require an entry in the Rekor log that has this public key
        #[arg(long, value_name = "PEM")]
        rekor_key: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// Show whether a score is signed, in the ledger, and in Rekor
    Status {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(clap::Args)]
pub struct Trust {
    /// Public keys to trust, as `proofline keys public` prints them. It may be repeated
    #[arg(long, value_name = "PEM")]
    pub key: Vec<PathBuf>,
}

impl Trust {
    pub fn keys(&self) -> Result<Vec<PublicKey>> {
        Ok(self.key.iter().map(|path| read_public_keys(path)).collect::<Result<Vec<_>>>()?.concat())
    }

    /// `None`, once the reasons are printed, for a bundle that does not verify.
    pub fn open(&self, file: &Path, rekor_keys: &[PublicKey], output: &Output) -> Result<Option<Verified>> {
        match proofline_audit::verify(&read_file(file, MAX_BUNDLE_BYTES)?, &self.keys()?, rekor_keys) {
            Ok(verified) => Ok(Some(verified)),
            Err(Rejection::Unreadable(why)) => bail!("{} cannot be read as a proof bundle: {why}", file.display()),
            Err(Rejection::Failed(mismatches)) => {
                let text = || print_mismatches(&format!("{} does NOT verify", file.display()), &mismatches);
                output
                    .print(&json!({"verified": false, "matches": false, "mismatches": mismatches}), text)
                    .map(|()| None)
            }
        }
    }
}

pub fn print_mismatches(verdict: &str, mismatches: &[Mismatch]) -> String {
    let lines: String =
        mismatches.iter().take(SHOWN_MISMATCHES).map(|found| format!("  {}\n", plain(&found.to_string()))).collect();
    let rest = if mismatches.len() > SHOWN_MISMATCHES { "  and more, which --format json lists\n" } else { "" };
    format!("{}, in {}:\n{lines}{rest}", plain(verdict), counted(mismatches.len(), "place"))
}

fn lines(rows: &[(&str, String)]) -> String {
    rows.iter().map(|(label, text)| format!("{label:<10} {}\n", plain(text))).collect()
}

fn print_verified(
    Verified { contents, key_id, members }: &Verified,
    checked_rekor: bool,
    output: &Output,
) -> Result<()> {
    let (manifest, root, leaf) = (contents.manifest()?, contents.root()?, contents.leaf()?);
    let rekor_index = contents.rekor.as_ref().filter(|_| checked_rekor).map(|entry| entry.index());
    let verified = json!({
        "verified": true, "scanId": leaf.scan_id, "revision": leaf.revision, "imageDigest": manifest.artifact_digest,
        "proofRoot": leaf.proof_root, "score": root.score, "verdict": root.verdict, "keyId": key_id, "members": members,
        "ledgerIndex": contents.inclusion.index, "rekorIndex": rekor_index, "mismatches": [],
    });
    output.print(&verified, || {
        let rekor = match (rekor_index, &contents.rekor) {
            (Some(index), _) => format!("entry {index}"),
            (None, Some(_)) => "not checked; --rekor-key checks the bundle's entry".to_owned(),
            (None, None) => "the bundle has no entry".to_owned(),
        };
        lines(&[
            (
                "Verified",
                format!("revision {} of scan {}, {}", leaf.revision, short(leaf.scan_id), counted(*members, "member")),
            ),
            ("Image", manifest.artifact_digest.to_string()),
            ("Score", format!("{} ({})", root.score, root.verdict)),
            ("Proof", leaf.proof_root.to_string()),
            ("Key", key_id.clone()),
            ("Ledger", format!("leaf {}", contents.inclusion.index)),
            ("Rekor", rekor),
        ])
    })
}

impl Proof {
    pub fn run(self, open: &dyn Fn() -> Result<Site>) -> Result<Exit> {
        match self {
            Self::Verify { file, trust, rekor_key, output } => {
                let rekor_keys = rekor_key.as_deref().map(read_public_keys).transpose()?.unwrap_or_default();
                let Some(verified) = trust.open(&file, &rekor_keys, &output)? else { return Ok(Exit::Failed) };
                print_verified(&verified, rekor_key.is_some(), &output)?;
            }
            Self::Status { which, output } => {
                let site = open()?;
                let revision = which.load(&site)?;
                if site.cluster.is_none() {
                    proofline_core::LogExt::settle(site.log()?, &["ledger"], &mut |_, _| {})?;
                }
                let standing = standing(&site, &revision)?;
                output.print(&standing, || {
                    let rekor = standing.rekor.as_ref().and_then(|rekor| rekor.log_index);
                    let mut rows = Vec::from_iter(standing.key_id.clone().map(|id| ("Key", id)));
                    rows.extend(standing.ledger_index.map(|index| ("Ledger", format!("leaf {index}"))));
                    rows.extend(rekor.map(|index| ("Rekor", format!("entry {index}"))));
                    rows.extend(standing.unattested.iter().map(|lack| ("Unattested", lack.clone())));
                    lines(&rows)
                })?;
            }
        }
        Ok(Exit::Done)
    }
}
