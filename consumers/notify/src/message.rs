//! The body of each kind of message.

use crate::baseline::Baseline;
use crate::digest::Summary;
use crate::endpoint::{Format, Kind};
use crate::{Endpoint, NotifyError};
use minijinja::{Environment, UndefinedBehavior, value::Serde};
use proofline_follow::{Answer, Change, Update};
use proofline_schemas::{Digest, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const TEMPLATE: &str = "template";

#[derive(Serialize, Deserialize)]
pub struct Message {
    /// The idempotency key.
    pub id: String,
    pub body: String,
}

pub struct Writer<'a> {
    endpoint: &'a Endpoint,
    templates: Environment<'a>,
}

fn bad_template(error: minijinja::Error) -> NotifyError {
    NotifyError::Endpoint(format!("its template cannot be used: {error}"))
}

/// A name from an image must not start a line of its own, nor mention or link anything in a chat.
fn as_text(value: &str, format: Format) -> String {
    let line = value.replace(char::is_control, " ");
    match format {
        Format::Json => line,
        Format::Slack => line.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"),
    }
}

impl<'a> Writer<'a> {
    pub fn new(endpoint: &'a Endpoint) -> Result<Self, NotifyError> {
        let format = endpoint.format;
        let mut templates = Environment::new();
        templates.set_undefined_behavior(UndefinedBehavior::SemiStrict);
        templates.set_formatter(move |out, _, value| {
            if value.is_undefined() {
                return Err(minijinja::ErrorKind::UndefinedError.into());
            }
            Ok(out.write_str(&as_text(&value.to_string(), format))?)
        });
        templates.add_filter("decimals", |score: f64| format!("{score:.2}"));
        let source = endpoint.template.as_deref().unwrap_or(include_str!("message.jinja"));
        templates.add_template(TEMPLATE, source).map_err(bad_template)?;
        Ok(Self { endpoint, templates })
    }

    fn message(&self, kind: Kind, seed: Digest, at: Timestamp, data: Value) -> Result<Message, NotifyError> {
        let id = Digest::of(json!([self.endpoint.name, kind, seed]).to_string().as_bytes()).hex()[..32].to_owned();
        let mut body = json!({"id": id, "type": kind, "timestamp": at, "data": data});
        let text = self
            .templates
            .get_template(TEMPLATE)
            .and_then(|template| template.render(Serde(&body)))
            .map_err(bad_template)?;
        match self.endpoint.format {
            Format::Json => body["text"] = text.into(),
            Format::Slack => body = json!({"text": text}),
        }
        Ok(Message { id, body: body.to_string() })
    }

    pub fn digest(&self, seed: Digest, at: Timestamp, summary: &Summary) -> Result<Message, NotifyError> {
        self.message(Kind::Digest, seed, at, json!(summary))
    }

    /// `scanner.report.ready` for a new revision, then `scanner.scan.completed` if a request waited for it.
    pub fn events(&self, update: &Update, scan: &Baseline) -> Result<Vec<Message>, NotifyError> {
        let mut messages = Vec::new();
        let mut data =
            json!({"tenant": update.tenant, "scanId": update.scan, "image": scan.image, "verdict": scan.verdict});
        if let Change::Revised(revision) = &update.change
            && self.endpoint.wants(Kind::ReportReady)
        {
            let scored = &revision.scored;
            let mut data = data.clone();
            data["revision"] = json!(scored.revision);
            data["imageDigest"] = json!(scored.image_digest);
            data["score"] = json!(scored.score);
            data["findings"] = json!(scored.findings);
            data["proofRoot"] = json!(scored.proof_root);
            data["envelopes"] = json!({"manifest": scored.manifest, "proofRoot": scored.root});
            messages.push(self.message(Kind::ReportReady, update.id, scored.at, data)?);
        }
        if let Some(Answer { asked, revision }) = update.answer()
            && self.endpoint.wants(Kind::ScanCompleted)
        {
            data["revision"] = revision.into();
            messages.push(self.message(Kind::ScanCompleted, update.id, asked.at, data)?);
        }
        Ok(messages)
    }
}
