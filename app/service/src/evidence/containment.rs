//! Reads how a container is run, from a Kubernetes manifest or from what a user states.

use super::piece::store;
use crate::instance::Instance;
use crate::lookup::FindScan;
use anyhow::{Context, Result, bail, ensure};
use proofline_api::evidence::{NewEvidence, StatedContainment};
use proofline_policy::Container;
use proofline_proof::canonical;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef, Workload};
use std::collections::BTreeSet;

/// A manifest's containers are matched to scans by their image. A scan that is named overrides that, if the manifest
/// has only one image.
pub fn read(instance: &Instance, evidence: &NewEvidence, find_scan: FindScan) -> Result<Vec<EvidenceRef>> {
    let containers = match (&evidence.file, stated_workload(&evidence.containment)) {
        (Some(path), None) => {
            let manifest = proofline_text::read_text(path)?;
            proofline_policy::read_workloads(&manifest).with_context(|| path.display().to_string())?
        }
        (None, Some(workload)) => {
            let scan = evidence.scan.clone().context("name the image that the flags describe, with --scan")?;
            vec![Container { image: scan, workload }]
        }
        _ => bail!("give either a Kubernetes manifest, or flags such as --seccomp and --read-only"),
    };
    let images: BTreeSet<_> = containers.iter().map(|container| &container.image).collect();
    let has_one_image = images.len() == 1;

    let mut pieces = Vec::new();
    for Container { image, workload } in containers {
        let scan = match &evidence.scan {
            Some(named) if has_one_image => Some(find_scan(named)?),
            _ => scan_of_image(&image, find_scan),
        };
        let Some(scan) = scan else {
            let why = format!("{}, because its image {image} has not been scanned under that name", workload.name);
            instance.reporter.note("Passed over:", &why);
            continue;
        };
        let workload = Workload { stated_at_millis: proofline_core::now_millis(), ..workload };
        let subject = scan.image_digest.to_string();
        pieces.push(store(instance, EvidenceKind::Containment, subject, &canonical::to_vec(&workload))?);
    }
    ensure!(
        !pieces.is_empty(),
        "none of the manifest's images has been scanned; scan one, or name its scan with --scan"
    );
    Ok(pieces)
}

/// By the image's name, or else by the digest that it is pinned to.
fn scan_of_image(image: &str, find_scan: FindScan) -> Option<ScanSummary> {
    if let Ok(scan) = find_scan(image) {
        return Some(scan);
    }
    let (_, digest) = image.rsplit_once('@')?;
    find_scan(digest).ok()
}

/// `None` if nothing was stated.
fn stated_workload(stated: &StatedContainment) -> Option<Workload> {
    let workload = Workload {
        seccomp: stated.seccomp,
        read_only: stated.read_only,
        root: stated.user.as_ref().map(|user| matches!(user.split(':').next(), Some("root" | "0"))),
        net_facing: if stated.ports.is_empty() { None } else { Some(true) },
        ..Workload::default()
    };
    if workload == Workload::default() { None } else { Some(workload) }
}
