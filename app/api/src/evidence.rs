//! Adding evidence.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum EvidenceInput {
    /// A debug file (ELF or PDB), an unstripped build, or a directory of them. Matched to binaries by build id
    Symbols,
    /// The vulnerable functions of each vulnerability: JSON such as {"CVE-2024-1234": ["name"]}, or lines of "CVE-2024-1234,name"
    Sinks,
    /// A copy of /proc/PID/maps from a running container
    Runtime,
    /// OpenVEX, CSAF or CycloneDX, for this tenant. It outranks VEX from `feeds import`
    Vex,
    /// A waiver file in YAML, or a .trivyignore
    Waivers,
    /// A Kubernetes manifest, or flags
    Containment,
    /// A cosign signature or a SLSA attestation. It counts once the policy trusts its key
    Provenance,
}

pub struct NewEvidence {
    pub kind: EvidenceInput,
    /// Only containment can do without one.
    pub file: Option<PathBuf>,
    /// The scan that a memory map or containment belongs to.
    pub scan: Option<String>,
    pub containment: StatedContainment,
}

/// How a container is run, as a user states it with no manifest.
pub struct StatedContainment {
    pub seccomp: bool,
    pub read_only: bool,
    pub user: Option<String>,
    pub ports: Vec<u16>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EvidenceQuery {
    pub kind: EvidenceInput,
    /// The scan that a memory map or containment belongs to.
    pub scan: Option<String>,
    /// Containment, with an empty body: it runs under a seccomp profile.
    pub seccomp: Option<bool>,
    /// Containment: its root file system is read-only.
    pub read_only: Option<bool>,
    /// Containment: the user that it runs as.
    pub user: Option<String>,
    /// Containment: a port that it listens on.
    pub port: Option<u16>,
}

impl EvidenceQuery {
    pub fn of(evidence: &NewEvidence) -> Self {
        let containment = &evidence.containment;
        Self {
            kind: evidence.kind,
            scan: evidence.scan.clone(),
            seccomp: Some(containment.seccomp),
            read_only: Some(containment.read_only),
            user: containment.user.clone(),
            // A score asks only whether there is any port.
            port: containment.ports.first().copied(),
        }
    }

    /// `file` holds the request's body, if it had one.
    pub fn with_file(self, file: Option<PathBuf>) -> NewEvidence {
        let containment = StatedContainment {
            seccomp: self.seccomp.unwrap_or(false),
            read_only: self.read_only.unwrap_or(false),
            user: self.user,
            ports: Vec::from_iter(self.port),
        };
        NewEvidence { kind: self.kind, file, scan: self.scan, containment }
    }
}
