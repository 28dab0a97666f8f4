//! The evidence in which people have decided something: VEX, waivers, containment and signatures.

use proofline_advisories::Purl;
use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_proof::keys::PublicKey;
use proofline_schemas::advisory::Vulnerability;
use proofline_schemas::assessment::{Basis, Containment};
use proofline_schemas::entropy::OpaqueFile;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef, SignedClaim, Waiver, Workload};
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::inventory::Component;
use proofline_schemas::vex::{Claim, VexDocument, VexTrust};
use proofline_schemas::{BlobHash, Digest, Timestamp};
use proofline_vex::Inventory;
use std::collections::{BTreeMap, BTreeSet, btree_map};

pub struct Decisions<'a> {
    blobs: &'a Blobs,
    basis: &'a Basis,
    graph: &'a ImageGraph,
    image: Digest,
    /// By vulnerability id in capitals. A document that came with the scan is under the empty one.
    vex: BTreeMap<&'a str, Vec<&'a EvidenceRef>>,
    documents: BTreeMap<BlobHash, VexDocument>,
    matched: BTreeSet<(BlobHash, u32)>,
    /// Those that have not expired.
    waivers: Vec<(&'a EvidenceRef, Waiver)>,
    used: BTreeSet<&'a EvidenceRef>,
}

impl<'a> Decisions<'a> {
    pub fn new(graph: &'a ImageGraph, image: Digest, basis: &'a Basis, blobs: &'a Blobs) -> Result<Self, Fault> {
        let (vex, documents, matched, waivers, used) = Default::default();
        let mut decisions = Self { blobs, basis, graph, image, vex, documents, matched, waivers, used };
        let of_kind = |kind| basis.evidence.iter().filter(move |piece| piece.kind == kind);
        of_kind(EvidenceKind::Vex).for_each(|piece| decisions.vex.entry(&piece.subject).or_default().push(piece));
        // No clock is read: time has passed only as far as an event has said.
        let now = of_kind(EvidenceKind::Expiry).filter_map(|piece| piece.subject.parse::<Timestamp>().ok()).max();
        for piece in of_kind(EvidenceKind::Waivers) {
            let applies = |waiver: &Waiver| {
                waiver.image.is_none_or(|only| only == image)
                    && waiver.expires.zip(now).is_none_or(|(end, now)| end > now)
            };
            decisions.waivers.extend(
                blobs.get_json::<Vec<Waiver>>(piece.blob)?.into_iter().filter(applies).map(|waiver| (piece, waiver)),
            );
        }
        Ok(decisions)
    }

    /// The pieces that had a bearing on the facts.
    pub fn used(&self) -> impl Iterator<Item = EvidenceRef> {
        self.used.iter().map(|&piece| piece.clone())
    }

    fn document(&mut self, piece: &EvidenceRef) -> Result<(), Fault> {
        if let btree_map::Entry::Vacant(slot) = self.documents.entry(piece.blob) {
            slot.insert(self.blobs.get_json(piece.blob)?);
        }
        Ok(())
    }

    /// The statements about a finding, the one that wins last.
    pub fn claims(&mut self, component: &Component, vulnerability: &Vulnerability) -> Result<Vec<Claim>, Fault> {
        let inventory = Inventory {
            image: self.image,
            distribution: self.graph.distribution.as_ref(),
            components: &self.graph.components,
        };
        let names: Vec<_> = names(vulnerability).map(|name| name.to_ascii_uppercase()).collect();
        let pieces: Vec<_> = names
            .iter()
            .map(String::as_str)
            .chain([""])
            .filter_map(|name| self.vex.get(name))
            .flatten()
            .copied()
            .collect();
        let mut claims = BTreeSet::new();
        for piece in pieces {
            self.document(piece)?;
            let VexDocument { trust, original, statements } = &self.documents[&piece.blob];
            for (statement, index) in statements.iter().zip(0..) {
                let is_named =
                    statement.vulnerabilities.iter().any(|name| names.iter().any(|own| own.eq_ignore_ascii_case(name)));
                if is_named && inventory.is_about(statement, component) {
                    let (detail, author) =
                        (statement.detail.chars().take(300).collect(), statement.author.chars().take(100).collect());
                    let (time, status, justification) = (statement.time, statement.status, statement.justification);
                    claims.insert(Claim {
                        trust: *trust,
                        time,
                        status,
                        original: *original,
                        index,
                        justification,
                        detail,
                        author,
                    });
                    self.matched.insert((piece.blob, index));
                    self.used.insert(piece);
                }
            }
        }
        Ok(claims.into_iter().collect())
    }

    /// The statements that came with the scan and were about none of its findings.
    pub fn unmatched_statements(&mut self) -> Result<Vec<String>, Fault> {
        let mut unmatched = Vec::new();
        for piece in self.vex.get("").cloned().unwrap_or_default() {
            self.document(piece)?;
            self.used.insert(piece);
            let document = Some(&self.documents[&piece.blob]).filter(|document| document.trust == VexTrust::Scan);
            for (statement, _) in document
                .iter()
                .flat_map(|document| document.statements.iter().zip(0..))
                .filter(|(_, index)| !self.matched.contains(&(piece.blob, *index)))
            {
                let [name, target] =
                    [statement.vulnerabilities.first(), statement.targets.first().map(|target| &target.component)];
                unmatched.push(format!(
                    "{} in {} ({})",
                    name.map_or("", |name| name),
                    target.map_or("no product", |target| target),
                    statement.status
                ));
            }
        }
        Ok(unmatched)
    }

    /// Of the waivers that fit, the one that lasts longest.
    fn waiver(&mut self, fits: impl Fn(&Waiver) -> bool) -> Option<Waiver> {
        let fitting = self.waivers.iter().filter(|(_, waiver)| fits(waiver));
        let (piece, waiver) =
            fitting.max_by_key(|(piece, waiver)| (waiver.expires.unwrap_or(Timestamp(i64::MAX)), waiver, *piece))?;
        self.used.insert(piece);
        Some(waiver.clone())
    }

    pub fn finding_waiver(&mut self, component: &Component, vulnerability: &Vulnerability) -> Option<Waiver> {
        let is_package = |named: &String| {
            Purl::parse_lenient(named)
                .map_or(*named == component.package.name, |purl| proofline_vex::names(&purl, component))
        };
        let covers = |globs: &[String], path: &str| {
            globs.iter().any(|glob| fast_glob::glob_match(glob.trim_start_matches('/'), path.trim_start_matches('/')))
        };
        self.waiver(|waiver| {
            waiver
                .vulnerability
                .as_ref()
                .is_some_and(|id| names(vulnerability).any(|name| name.eq_ignore_ascii_case(id)))
                && waiver.package.as_ref().is_none_or(is_package)
                && (waiver.paths.is_empty()
                    || component.evidence.iter().all(|evidence| covers(&waiver.paths, &evidence.path)))
        })
    }

    pub fn file_waiver(&mut self, file: &OpaqueFile) -> Option<Waiver> {
        self.waiver(|waiver| {
            waiver.file.as_ref().is_some_and(|named| *named == file.path || *named == file.sha256.to_string())
        })
    }

    fn about_image(&self, kind: EvidenceKind) -> Vec<&'a EvidenceRef> {
        let image = self.image.to_string();
        self.basis.evidence.iter().filter(|piece| piece.kind == kind && piece.subject == image).collect()
    }

    /// An image counts as contained only as far as its least contained workload is.
    pub fn containment(&mut self) -> Result<Containment, Fault> {
        let mut latest = BTreeMap::<String, (u64, &EvidenceRef, Workload)>::new();
        for piece in self.about_image(EvidenceKind::Containment) {
            let workload: Workload = self.blobs.get_json(piece.blob)?;
            if latest
                .get(&workload.name)
                .is_none_or(|(at, other, _)| (*at, *other) < (workload.stated_at_millis, piece))
            {
                latest.insert(workload.name.clone(), (workload.stated_at_millis, piece, workload));
            }
        }
        self.used.extend(latest.values().map(|(_, piece, _)| *piece));
        let mut workloads: Vec<_> = latest.into_values().map(|(.., workload)| workload).collect();
        if workloads.is_empty() {
            workloads.push(Workload::default());
        }
        let launch = &self.graph.launch;
        let runs_as_root = matches!(launch.user.split(':').next(), Some("" | "root" | "0") | None);
        Ok(Containment {
            seccomp: workloads.iter().all(|workload| workload.seccomp),
            read_only: workloads.iter().all(|workload| workload.read_only),
            root: workloads.iter().any(|workload| workload.root.unwrap_or(runs_as_root)),
            net_facing: workloads
                .iter()
                .any(|workload| workload.net_facing.unwrap_or(!launch.exposed_ports.is_empty())),
        })
    }

    /// What a trusted key has signed about the image, if anything.
    pub fn attestation(&mut self) -> Result<Option<String>, Fault> {
        let keys: Vec<_> =
            self.basis.policy.provenance.trusted_keys.iter().flat_map(|pem| PublicKey::all_in_pem(pem)).collect();
        for piece in self.about_image(EvidenceKind::Provenance) {
            let SignedClaim { kind, message, signatures } = self.blobs.get_json(piece.blob)?;
            if let Some(key) =
                keys.iter().find(|key| signatures.iter().any(|signature| key.verifies(&message.0, &signature.0)))
            {
                self.used.insert(piece);
                return Ok(Some(format!("{kind}, by the key {}", &key.id()[..16])));
            }
        }
        Ok(None)
    }
}

fn names(vulnerability: &Vulnerability) -> impl Iterator<Item = &String> {
    [&vulnerability.id].into_iter().chain(&vulnerability.aliases)
}
