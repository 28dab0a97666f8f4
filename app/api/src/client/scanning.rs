//! Submits a scan to a server, and follows it to its end.

use super::connection::Client;
use crate::protocol::EVENT_STREAM;
use crate::scans::{RequestState, ScanRequest, ScanSubmission};
use anyhow::Result;
use proofline_text::read_text;
use std::io::{BufRead, BufReader};

impl Client {
    pub(super) fn submit(&self, request: &ScanRequest) -> Result<RequestState> {
        let submission = ScanSubmission {
            vex: request.vex.iter().map(|path| read_text(path)).collect::<Result<_>>()?,
            policy: request.policy.as_deref().map(read_text).transpose()?,
            waivers: request.waivers.as_deref().map(read_text).transpose()?,
            upload: self.upload_image(&request.image, request.platform.as_deref())?,
            image_ref: Some(request.image.clone()),
            digest: None,
            platform: request.platform.clone(),
            entrypoint: request.entrypoint.clone(),
            deterministic: request.deterministic,
            seed: request.seed.map(|seed| seed.hex()),
            clock: request.clock,
            force: request.force,
        };
        self.post(&["scans"]).with_document(&submission)?.json()
    }

    /// Returns the state in which the request ended.
    pub(super) fn follow(&self, mut state: RequestState) -> Result<RequestState> {
        let request = state.request_id.hex();
        let bar = self.reporter.progress("");
        while !state.has_ended() {
            let stream = self.get(&["requests", &request, "events"]).accepting(EVENT_STREAM).send()?;
            for line in BufReader::new(stream).lines().map_while(Result::ok) {
                if let Some(data) = line.strip_prefix("data: ") {
                    state = serde_json::from_str(data)?;
                    bar.set_message(&state.progress.stage);
                    bar.set_position(state.progress.percent, 100);
                }
            }
            if !state.has_ended() {
                // A stream cannot say why it broke, and a plain request can.
                state = self.get(&["requests", &request]).json()?;
            }
        }
        Ok(state)
    }
}
