//! `scan`: puts a request on the log, and waits for its outcome in the catalog.

use super::evidence::decisions;
use super::report_options::{ReportFormat, ReportOptions};
use crate::Exit;
use crate::output::{self, counted, progress::Waiting};
use crate::remote::Client;
use crate::revision::Revision;
use crate::site::Site;
use anyhow::{Context as _, Result, bail, ensure};
use proofline_catalog::Reader;
use proofline_core::LogExt;
use proofline_image::{Image, acquire};
use proofline_proof::keys::random_bytes;
use proofline_schemas::catalog::{LayerProgress, RequestStatus};
use proofline_schemas::events::{Context, ImageSource, Lane, ScanOptions, ScanRequested, SourceKind};
use proofline_schemas::vex::VexTrust;
use proofline_schemas::{RequestId, Seed, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Scan {
    #[command(flatten)]
    request: Request,
    /// Queue the scan, print the request's id and return
    #[arg(long, conflicts_with = "fail_on")]
    no_wait: bool,
    /// Gate only on the findings that this earlier scan, or image, does not have
    #[arg(long, value_name = "SCAN", conflicts_with = "no_wait")]
    baseline: Option<String>,
    #[command(flatten)]
    report: ReportOptions,
}

/// What to scan, and how.
#[derive(clap::Args, Clone, Default)]
pub struct Request {
    /// A registry reference, oci:DIR[:TAG], dir:ROOTFS, sbom:FILE, docker:NAME, or the path of an OCI layout or a saved archive
    pub image: String,
    /// The platform of a multi-platform image, such as linux/arm64
    #[arg(long)]
    pub platform: Option<String>,
    /// Trace this command in place of the image's ENTRYPOINT and CMD: words, or a JSON array
    #[arg(long, value_name = "COMMAND")]
    pub entrypoint: Option<String>,
    /// VEX for this scan alone: OpenVEX, CSAF or CycloneDX
    #[arg(long, value_name = "FILE")]
    pub vex: Vec<PathBuf>,
    /// A policy file for this scan alone
    #[arg(long, value_name = "FILE")]
    pub policy: Option<PathBuf>,
    /// Waivers for this scan alone [default: ./.trivyignore, if there is one]
    #[arg(long, alias = "waivers", value_name = "FILE")]
    pub ignorefile: Option<PathBuf>,
    /// Fix the time in the proof, so that the same inputs give the same proof root anywhere
    #[arg(long)]
    pub deterministic: bool,
    /// The seed in every proof node: up to 64 hex digits
    #[arg(long, value_name = "HEX", value_parser = seed)]
    pub seed: Option<Seed>,
    /// The time in every proof node, in RFC 3339
    #[arg(long, value_name = "TIME")]
    pub clock: Option<Timestamp>,
    /// Analyse every layer again
    #[arg(long)]
    pub force: bool,
}

pub fn seed(text: &str) -> Result<Seed, &'static str> {
    let digits = text.trim_start_matches("0x");
    format!("{digits:0>64}").parse().ok().filter(|_| !digits.is_empty()).ok_or("expected 1 to 64 hex digits")
}

fn words(command: &str) -> Result<Vec<String>> {
    let words: Vec<String> = if command.trim_start().starts_with('[') {
        serde_json::from_str(command).context("--entrypoint is not a JSON array of strings")?
    } else {
        shlex::split(command).context("--entrypoint has an unclosed quote")?
    };
    ensure!(!words.is_empty(), "--entrypoint is empty");
    Ok(words)
}

impl Scan {
    fn find_ignorefile(&mut self) {
        if let Some(found) =
            Some(PathBuf::from(".trivyignore")).filter(|path| self.request.ignorefile.is_none() && path.is_file())
        {
            output::note("Using", "./.trivyignore");
            self.request.ignorefile = Some(found);
        }
    }

    pub fn run(mut self, site: &Site) -> Result<Exit> {
        self.find_ignorefile();
        if !self.no_wait {
            // First, since the baseline may go by the same name as the image.
            let baseline =
                self.baseline.map(|scan| super::diff::report_of(site, &scan).context("--baseline")).transpose()?;
            return self.report.print(
                &(site, self.request.scan_with_feeds(site)?),
                baseline.as_ref(),
                &site.config.feeds,
            );
        }
        let request = self.request.submit(site, Lane::Interactive, true)?;
        if site.cluster.is_none() {
            output::note("Queued:", "the next scan, or `proofline run all`, will process it");
        }
        self.print_request(request)
    }

    pub fn run_remote(mut self, client: &Client) -> Result<Exit> {
        self.find_ignorefile();
        if self.no_wait {
            return self.print_request(client.submit(&self.request)?.request_id);
        }
        let baseline = self.baseline.map(|scan| client.report_of(&scan).context("--baseline")).transpose()?;
        self.report.print(&client.scan(&self.request)?, baseline.as_ref(), &client.config.feeds)
    }

    fn print_request(&self, request: RequestId) -> Result<Exit> {
        let text = match self.report.format {
            ReportFormat::Json => output::json(&serde_json::json!({"requestId": request}))?,
            _ => format!("{request}\n").into_bytes(),
        };
        self.report.destination.write(&text).map(|()| Exit::Done)
    }
}

impl Request {
    /// Only the inventory tells which feeds an image needs, so they are downloaded after it, and rescore it.
    pub fn scan_with_feeds<'a>(&self, site: &'a Site) -> Result<Revision<'a>> {
        let revision = self.scan(site)?;
        if site.offline || !super::feeds::fetch_missing(site, &revision.graph()?)? {
            return Ok(revision);
        }
        Self { force: false, ..self.clone() }.scan(site)
    }

    /// Scans the image and waits for the result.
    pub fn scan<'a>(&self, site: &'a Site) -> Result<Revision<'a>> {
        let request = self.submit(site, Lane::Interactive, false)?;
        let catalog = Reader { log: site.log()?, tenant: &site.tenant };
        let status = wait_for(request, catalog, &mut Waiting::new(site.cluster.is_some()))?;
        Progress::of(&status).note_layers();
        let scan = catalog.scan(status.scan_id.unwrap_or_default())?.context("the catalog has lost the scan")?;
        let scan = proofline_schemas::catalog::ScanSummary { image: self.image.clone(), ..scan };
        Revision::load(catalog, site.blobs(), scan, status.revision)
    }

    /// With `detached`, the image may be gone by the time that it is read, so it is copied as it is for Kafka.
    pub fn submit(&self, site: &Site, lane: Lane, detached: bool) -> Result<RequestId> {
        let (source, request) = (acquire(&self.image, &site.parts.store)?, RequestId(random_bytes()?));
        self.publish(site, request, source, lane, detached).map(|()| request)
    }

    /// Here `image` is only a name: the bytes come from `source`.
    pub fn publish(
        &self,
        site: &Site,
        request: RequestId,
        mut source: ImageSource,
        lane: Lane,
        detached: bool,
    ) -> Result<()> {
        let mut evidence = self.ignorefile.as_deref().map_or(Ok(Vec::new()), |path| decisions::waivers(site, path))?;
        for path in &self.vex {
            evidence.extend(decisions::required_vex(site, path, VexTrust::Scan, Some(&self.image))?);
        }
        evidence.sort();
        evidence.dedup();
        let policies = self.policy.as_deref().map(super::policy::read).transpose()?;
        let options = ScanOptions {
            deterministic: self.deterministic,
            clock: self.clock,
            seed: self.seed.unwrap_or_default(),
            entrypoint: self.entrypoint.as_deref().map(words).transpose()?,
            policy: policies.map(|set| site.blobs().put_json(set.of(&site.tenant))).transpose()?,
            evidence,
        };
        let log = site.catalog()?.log;
        if (detached || site.cluster.is_some()) && source.kind != SourceKind::Registry {
            let _bar = output::progress::bar("copying the image to the blob store");
            source = Image::open(&source, self.platform.as_deref(), &site.parts.store)?.upload(&site.parts.store)?;
        }
        let requested_at = Timestamp::now();
        let context = Context { request_id: Some(request), lane, ..Context::of_tenant(&site.tenant) };
        let (reference, platform) = (self.image.clone(), self.platform.clone());
        log.publish(&context, ScanRequested { reference, source, platform, options, requested_at, force: self.force })?;
        Ok(())
    }
}

/// How far the analysis has come.
#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Progress {
    pub stage: String,
    pub percent: u64,
    pub layers: usize,
    /// The layers that earlier scans had analysed.
    pub reused_layers: usize,
}

impl Progress {
    pub fn of(status: &RequestStatus) -> Self {
        let (layers, done) = (status.layers.values(), status.layers.values().filter(|layer| layer.done));
        let stage = match (done.clone().count(), layers.len()) {
            _ if status.graph_built => "matching and scoring".to_owned(),
            (_, 0) => "resolving the image".to_owned(),
            (done, all) if done < all => format!("analysing layers, {done} of {all} done"),
            _ => "tracing the entrypoint".to_owned(),
        };
        let bytes = |layer: &LayerProgress| u128::from(layer.size);
        // Layers are about four fifths of the work.
        let percent = 80 * done.map(bytes).sum::<u128>() / layers.clone().map(bytes).sum::<u128>().max(1);
        let reused_layers = layers.clone().filter(|layer| layer.reused).count();
        Self { stage, percent: percent as u64, layers: layers.len(), reused_layers }
    }

    pub fn show(&self, waiting: &mut Waiting) {
        waiting.show(&self.stage, self.percent, 100);
    }

    pub fn note_layers(&self) {
        let (reused, all) = (self.reused_layers, counted(self.layers, "layer"));
        let analysed = self.layers.saturating_sub(reused);
        output::note("Analysed", &format!("{analysed} of {all}; {reused} known from earlier scans"));
    }
}

fn wait_for(request: RequestId, catalog: Reader, waiting: &mut Waiting) -> Result<RequestStatus> {
    loop {
        let status = catalog.request(request)?.unwrap_or_default();
        match &status.failure {
            _ if status.revision.is_some() => return Ok(status),
            Some(failure) if failure.retriable => {
                bail!(
                    "{} failed: {}; once that is mended, scan again or run `proofline dead-letters retry`",
                    failure.stage,
                    failure.message
                )
            }
            Some(failure) => bail!("{}", failure.message),
            None => {}
        }
        Progress::of(&status).show(waiting);
        catalog.log.wait(Duration::from_millis(200))?;
    }
}
