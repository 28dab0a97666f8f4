//! The evidence in which people have decided something: VEX, waivers, containment and signatures.

use proofline_advisories::Purl;
use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_proof::keys::PublicKey;
use proofline_schemas::advisory::Vulnerability;
use proofline_schemas::assessment::{Basis, Containment};
use proofline_schemas::entropy::OpaqueFile;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef, SignedClaim, Waiver, Workload};
use proofline_schemas::graph::AssembledImage;
use proofline_schemas::inventory::Component;
use proofline_schemas::vex::{Claim, Statement, VexDocument, VexTrust};
use proofline_schemas::{BlobHash, Digest, Timestamp};
use proofline_vex::Inventory;
use std::collections::{BTreeMap, BTreeSet, btree_map};

pub struct Decisions<'a> {
    blobs: &'a Blobs,
    basis: &'a Basis,
    image: &'a AssembledImage,
    image_digest: Digest,
    /// By vulnerability id in capitals. A document that came with the scan is under the empty one.
    vex: BTreeMap<&'a str, Vec<&'a EvidenceRef>>,
    documents: BTreeMap<BlobHash, VexDocument>,
    /// The statements that were about a finding.
    matched: BTreeSet<StatementId>,
    /// The waivers that apply to the image and have not expired.
    waivers: Vec<FromEvidence<'a, Waiver>>,
    used: BTreeSet<&'a EvidenceRef>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct StatementId {
    document: BlobHash,
    index: u32,
}

/// A value, with the piece of evidence that it was read from.
struct FromEvidence<'a, T> {
    piece: &'a EvidenceRef,
    value: T,
}

impl<'a> Decisions<'a> {
    pub fn new(
        image: &'a AssembledImage,
        image_digest: Digest,
        basis: &'a Basis,
        blobs: &'a Blobs,
    ) -> Result<Self, Fault> {
        let of_kind = |kind| basis.evidence.iter().filter(move |piece| piece.kind == kind);
        let mut vex: BTreeMap<&str, Vec<_>> = BTreeMap::new();
        for piece in of_kind(EvidenceKind::Vex) {
            vex.entry(&piece.subject).or_default().push(piece);
        }
        // No clock is read: time has passed only as far as an event has said.
        let now = of_kind(EvidenceKind::Expiry).filter_map(|piece| piece.subject.parse::<Timestamp>().ok()).max();
        let mut waivers = Vec::new();
        for piece in of_kind(EvidenceKind::Waivers) {
            for waiver in blobs.get_json::<Vec<Waiver>>(piece.blob)? {
                let has_expired = matches!((waiver.expires, now), (Some(end), Some(now)) if end <= now);
                if !has_expired && waiver.image.is_none_or(|only| only == image_digest) {
                    waivers.push(FromEvidence { piece, value: waiver });
                }
            }
        }
        Ok(Self {
            blobs,
            basis,
            image,
            image_digest,
            vex,
            documents: BTreeMap::new(),
            matched: BTreeSet::new(),
            waivers,
            used: BTreeSet::new(),
        })
    }

    /// The pieces that had a bearing on the facts.
    pub fn used(&self) -> impl Iterator<Item = EvidenceRef> {
        self.used.iter().map(|&piece| piece.clone())
    }

    fn load_document(&mut self, piece: &EvidenceRef) -> Result<(), Fault> {
        if let btree_map::Entry::Vacant(slot) = self.documents.entry(piece.blob) {
            slot.insert(self.blobs.get_json(piece.blob)?);
        }
        Ok(())
    }

    /// The statements about a finding, the one that wins last.
    pub fn claims(&mut self, component: &Component, vulnerability: &Vulnerability) -> Result<Vec<Claim>, Fault> {
        let inventory = Inventory {
            image: self.image_digest,
            distribution: self.image.distribution.as_ref(),
            components: &self.image.components,
        };
        let names: Vec<_> = names(vulnerability).map(|name| name.to_ascii_uppercase()).collect();
        let subjects = names.iter().map(String::as_str).chain([""]);
        let pieces: Vec<_> = subjects.filter_map(|subject| self.vex.get(subject)).flatten().copied().collect();
        let mut claims = BTreeSet::new();
        for piece in pieces {
            self.load_document(piece)?;
            let VexDocument { trust, original, statements } = &self.documents[&piece.blob];
            for (statement, index) in statements.iter().zip(0..) {
                let is_named =
                    statement.vulnerabilities.iter().any(|name| names.iter().any(|own| own.eq_ignore_ascii_case(name)));
                if is_named && inventory.is_about(statement, component) {
                    claims.insert(Claim {
                        trust: *trust,
                        time: statement.time,
                        status: statement.status,
                        original: *original,
                        index,
                        justification: statement.justification,
                        detail: statement.detail.chars().take(300).collect(),
                        author: statement.author.chars().take(100).collect(),
                    });
                    self.matched.insert(StatementId { document: piece.blob, index });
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
            self.load_document(piece)?;
            self.used.insert(piece);
            let document = &self.documents[&piece.blob];
            if document.trust != VexTrust::Scan {
                continue;
            }
            for (statement, index) in document.statements.iter().zip(0..) {
                if !self.matched.contains(&StatementId { document: piece.blob, index }) {
                    unmatched.push(describe_statement(statement));
                }
            }
        }
        Ok(unmatched)
    }

    /// Of the waivers that fit, the one that lasts longest.
    fn waiver(&mut self, fits: impl Fn(&Waiver) -> bool) -> Option<Waiver> {
        let never = Timestamp(i64::MAX);
        let fitting = self.waivers.iter().filter(|waiver| fits(&waiver.value));
        let longest =
            fitting.max_by_key(|waiver| (waiver.value.expires.unwrap_or(never), &waiver.value, waiver.piece))?;
        self.used.insert(longest.piece);
        Some(longest.value.clone())
    }

    pub fn finding_waiver(&mut self, component: &Component, vulnerability: &Vulnerability) -> Option<Waiver> {
        let is_package = |named: &String| match Purl::parse_lenient(named) {
            Ok(purl) => proofline_vex::names(&purl, component),
            Err(_) => *named == component.package.name,
        };
        let covers = |globs: &[String], path: &str| {
            globs.iter().any(|glob| fast_glob::glob_match(glob.trim_start_matches('/'), path.trim_start_matches('/')))
        };
        let is_vulnerability = |id: &String| names(vulnerability).any(|name| name.eq_ignore_ascii_case(id));
        let covers_component = |globs: &[String]| {
            globs.is_empty() || component.evidence.iter().all(|evidence| covers(globs, &evidence.path))
        };
        self.waiver(|waiver| {
            waiver.vulnerability.as_ref().is_some_and(is_vulnerability)
                && waiver.package.as_ref().is_none_or(is_package)
                && covers_component(&waiver.paths)
        })
    }

    pub fn file_waiver(&mut self, file: &OpaqueFile) -> Option<Waiver> {
        self.waiver(|waiver| {
            waiver.file.as_ref().is_some_and(|named| *named == file.path || *named == file.sha256.to_string())
        })
    }

    fn about_image(&self, kind: EvidenceKind) -> Vec<&'a EvidenceRef> {
        let image = self.image_digest.to_string();
        self.basis.evidence.iter().filter(|piece| piece.kind == kind && piece.subject == image).collect()
    }

    /// An image counts as contained only as far as its least contained workload is.
    pub fn containment(&mut self) -> Result<Containment, Fault> {
        let mut latest: BTreeMap<String, FromEvidence<Workload>> = BTreeMap::new();
        for piece in self.about_image(EvidenceKind::Containment) {
            let workload: Workload = self.blobs.get_json(piece.blob)?;
            // The piece only breaks a tie, so that the order of the evidence never matters.
            let is_later = latest
                .get(&workload.name)
                .is_none_or(|known| (known.value.stated_at_millis, known.piece) < (workload.stated_at_millis, piece));
            if is_later {
                latest.insert(workload.name.clone(), FromEvidence { piece, value: workload });
            }
        }
        self.used.extend(latest.values().map(|workload| workload.piece));
        let mut workloads: Vec<_> = latest.into_values().map(|workload| workload.value).collect();
        if workloads.is_empty() {
            workloads.push(Workload::default());
        }
        let launch = &self.image.launch;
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

fn describe_statement(statement: &Statement) -> String {
    let name = statement.vulnerabilities.first().map_or("", String::as_str);
    let target = statement.targets.first().map_or("no product", |target| &target.component);
    format!("{name} in {target} ({})", statement.status)
}

fn names(vulnerability: &Vulnerability) -> impl Iterator<Item = &String> {
    [&vulnerability.id].into_iter().chain(&vulnerability.aliases)
}
