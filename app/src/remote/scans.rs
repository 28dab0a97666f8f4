//! Scans on a server.

use super::Client;
use super::call::{Call, Refusal};
use crate::commands::report_options::{Scanned, View};
use crate::commands::scan::Request;
use crate::config::read_text;
use crate::gate::Ignore;
use crate::output::progress::Waiting;
use crate::serve::api::{Attestation, EVENT_STREAM, RequestState, ScanState, Status, Submission};
use anyhow::{Context, Result, bail};
use proofline_schemas::ScanId;
use proofline_schemas::policy::Policy;
use proofline_schemas::report::Report;
use reqwest::StatusCode;
use std::io::{BufRead, BufReader};

/// One revision of a scan.
pub struct RemoteScan<'a> {
    client: &'a Client,
    pub id: ScanId,
    pub revision: i32,
}

impl RemoteScan<'_> {
    pub fn get(&self, path: &[&str]) -> Call<'_> {
        self.client.get(&[&["scans", &self.id.hex()], path].concat()).with("revision", self.revision)
    }
}

impl Scanned for RemoteScan<'_> {
    fn report(&self) -> Result<Report> {
        self.get(&["report"]).json()
    }

    fn policy(&self) -> Result<Policy> {
        self.get(&["policy"]).json()
    }

    fn unattested(&self) -> Result<Vec<String>> {
        let Attestation { standing, .. } = self.get(&["attestation"]).with("wait", true).json()?;
        Ok(standing.map(|standing| standing.unattested).unwrap_or_default())
    }

    fn page(&self, _: &Report, view: View, Ignore { unfixed, unreachable }: Ignore) -> Result<Vec<u8>> {
        let call = self.get(&["report"]).with("view", view).with("ignoreUnfixed", unfixed);
        call.with("ignoreUnreachable", unreachable).accepting("text/html").bytes()
    }
}

impl Client {
    pub fn find(&self, text: &str, revision: Option<i32>) -> Result<RemoteScan<'_>> {
        match self.get(&["scans", text]).json()? {
            ScanState::Running { .. } => bail!("the scan {text} has not finished yet"),
            ScanState::Succeeded { summary, .. } => {
                Ok(RemoteScan { client: self, id: summary.scan_id, revision: revision.unwrap_or(summary.revision) })
            }
        }
    }

    /// The report of a finished scan, or else of a new one.
    pub fn report_of(&self, text: &str) -> Result<Report> {
        let is_absent = |error: &anyhow::Error| {
            error.downcast_ref::<Refusal>().is_some_and(|it| it.status == StatusCode::NOT_FOUND)
        };
        match self.find(text, None) {
            Err(error) if is_absent(&error) && !crate::lookup::is_id(text) => {
                self.scan(&Request { image: text.into(), ..Request::default() })
            }
            found => found,
        }?
        .report()
    }

    pub fn submit(&self, request: &Request) -> Result<RequestState> {
        let Request { image, platform, entrypoint, vex, policy, ignorefile, deterministic, seed, clock, force } =
            request.clone();
        let submission = Submission {
            vex: vex.iter().map(|path| read_text(path)).collect::<Result<_>>()?,
            policy: policy.as_deref().map(read_text).transpose()?,
            waivers: ignorefile.as_deref().map(read_text).transpose()?,
            upload: self.upload_image(&image, platform.as_deref())?,
            image_ref: Some(image),
            digest: None,
            seed: seed.map(|seed| seed.hex()),
            platform,
            entrypoint,
            deterministic,
            clock,
            force,
        };
        self.post(&["scans"]).document(&submission)?.json()
    }

    /// Scans the image and waits for the result.
    pub fn scan(&self, request: &Request) -> Result<RemoteScan<'_>> {
        let (mut state, mut waiting) = (self.submit(request)?, Waiting::new(false));
        while !state.has_ended() {
            let stream = self.get(&["requests", &state.request_id.hex(), "events"]).accepting(EVENT_STREAM).send()?;
            for line in BufReader::new(stream).lines().map_while(Result::ok) {
                if let Some(data) = line.strip_prefix("data: ") {
                    state = serde_json::from_str(data)?;
                    state.progress.show(&mut waiting);
                }
            }
            if !state.has_ended() {
                // A stream cannot say why it broke, and this can.
                state = self.get(&["requests", &state.request_id.hex()]).json()?;
            }
        }
        drop(waiting);
        if state.status == Status::Failed {
            bail!("{}", state.error.unwrap_or_default());
        }
        state.progress.note_layers();
        let (id, revision) = state.scan_id.zip(state.revision).context("the server has lost the scan")?;
        Ok(RemoteScan { client: self, id, revision })
    }
}
