//! `evidence add` and `evidence list`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use crate::render::Table;
use anyhow::Result;
use proofline_api::evidence::{EvidenceInput, NewEvidence, StatedContainment};
use proofline_schemas::evidence::EvidenceRef;
use std::path::PathBuf;

/// Add VEX, waivers, containment, provenance, symbols, sinks or a memory map
#[derive(clap::Parser)]
pub enum Evidence {
    /// Add evidence, and rescore what it affects with no rescan
    Add {
        #[arg(value_enum)]
        kind: Kind,
        file: Option<PathBuf>,
        /// The scan that a memory map or containment belongs to
        #[arg(long, alias = "image", value_name = "SCAN")]
        scan: Option<String>,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        containment: ContainmentFlags,
    },
    /// List the evidence in force
    List {
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Kind {
    /// A debug file (ELF or PDB), an unstripped build, or a directory of them. Matched to binaries by build id
    Symbols,
    /// The vulnerable functions of each vulnerability: JSON such as {"CVE-2024-1234": ["name"]}, or lines of "CVE-2024-1234,name"
    Sinks,
    /// A copy of /proc/PID/maps from a running container
    Runtime,
    /// OpenVEX, CSAF or CycloneDX, for this tenant. It outranks VEX from `feeds import`
    Vex,
    /// A waiver file in YAML, or a .trivyignore
    #[value(alias = "waiver")]
    Waivers,
    /// A Kubernetes manifest, or flags
    Containment,
    /// A cosign signature or a SLSA attestation. It counts once the policy trusts its key
    Provenance,
}

impl From<Kind> for EvidenceInput {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Symbols => Self::Symbols,
            Kind::Sinks => Self::Sinks,
            Kind::Runtime => Self::Runtime,
            Kind::Vex => Self::Vex,
            Kind::Waivers => Self::Waivers,
            Kind::Containment => Self::Containment,
            Kind::Provenance => Self::Provenance,
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Containment")]
pub struct ContainmentFlags {
    /// It runs under a seccomp profile
    #[arg(long)]
    seccomp: bool,
    /// Its root file system is read-only
    #[arg(long)]
    read_only: bool,
    /// The user that it runs as [default: the image's]
    #[arg(long, value_name = "NAME|UID")]
    user: Option<String>,
    /// A port that it listens on [default: the image's]
    #[arg(long = "port", value_name = "PORT")]
    ports: Vec<u16>,
}

impl From<ContainmentFlags> for StatedContainment {
    fn from(ContainmentFlags { seccomp, read_only, user, ports }: ContainmentFlags) -> Self {
        Self { seccomp, read_only, user, ports }
    }
}

impl Command for Evidence {
    fn run(self, context: &Context) -> Result<Exit> {
        let service = context.service()?;
        match self {
            Self::Add { kind, file, scan, output, containment } => {
                let evidence = NewEvidence { kind: kind.into(), file, scan, containment: containment.into() };
                let added = service.add_evidence(&evidence)?;
                output.print(&added, || render(&added))?;
            }
            Self::List { output } => {
                let pieces = service.evidence()?;
                output.print(&pieces, || render(&pieces))?;
            }
        }
        Ok(Exit::Done)
    }
}

fn render(pieces: &[EvidenceRef]) -> String {
    if pieces.is_empty() {
        return "No evidence has been added.\n".to_owned();
    }
    let mut table = Table::new(["KIND", "DIGEST", "ABOUT"]);
    for piece in pieces {
        let digest = &piece.digest.hex()[..12];
        table.row([&piece.kind, &digest, &piece.subject]);
    }
    table.to_string()
}
