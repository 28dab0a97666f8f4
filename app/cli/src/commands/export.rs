//! `export`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::flags::RevisionFlags;
use crate::output::{Destination, Format, Output, is_stdout, write_to};
use crate::terminal::note;
use anyhow::{Result, ensure};
use proofline_api::proofs::{ExportedBundle, bundle_file_name};
use proofline_schemas::Digest;
use proofline_text::{counted, plain};
use std::io::IsTerminal;
use std::path::PathBuf;

/// Write a scan's proof bundle, a zip that an auditor checks with a public key
#[derive(clap::Parser)]
pub struct Export {
    #[command(flatten)]
    which: RevisionFlags,
    /// The zip to write, or - for standard output [default: SCAN-rREVISION.zip]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// How to describe what was written
    #[arg(short, long, value_enum, default_value = "table", ignore_case = true)]
    format: Format,
}

impl Command for Export {
    fn run(self, context: &Context) -> Result<Exit> {
        let revision = self.which.find(context.service()?)?;
        let path = self.output.unwrap_or_else(|| bundle_file_name(revision.scan_id(), revision.number()).into());
        let is_piped = is_stdout(&path);
        ensure!(!(is_piped && std::io::stdout().is_terminal()), "a bundle is binary; name a file with --output");

        let ExportedBundle { zip, proof_root, rekor } = revision.bundle()?;
        write_to(&path, &zip)?;
        let unattested = rekor.and_then(|rekor| rekor.unattested());
        if let Some(why) = &unattested {
            note("Unattested:", why);
        }
        if is_piped {
            return Ok(Exit::Done);
        }

        let file = path.display().to_string();
        let written = serde_json::json!({
            "file": file,
            "sha256": Digest::of(&zip),
            "scanId": revision.scan_id(),
            "revision": revision.number(),
            "proofRoot": proof_root,
            "unattested": unattested.as_slice(),
        });
        Output { format: self.format, destination: Destination::default() }.print(&written, || {
            let wrote = format!("Wrote {} ({}), with the proof {proof_root}", plain(&file), counted(zip.len(), "byte"));
            format!("{wrote}\nAn auditor also needs the output of `proofline keys public`.\n")
        })?;
        Ok(Exit::Done)
    }
}
