//! The console's sessions. The secret is in a cookie that no script can read.

use crate::serve::access::tokens::{Kind, Tokens};
use crate::serve::access::{Caller, Credential, SESSION_COOKIE};
use crate::serve::http::{Answer, Call, NoQuery, Reply};
use axum::http::header::SET_COOKIE;
use proofline_schemas::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Session {
    #[serde(flatten)]
    caller: Caller,
    /// What this tenant may have the server pull.
    registries: Vec<String>,
    /// A feed whose data is older than this is stale.
    stale_days: i64,
}

fn reply(call: &Call, caller: Caller) -> Answer<Reply<Session>> {
    let registries = call.server.settings().registries_of(&caller.tenant).map(ToString::to_string).collect();
    Reply::json(&Session { caller, registries, stale_days: call.site.config.feeds.stale_days })
}

fn cookie(call: &Call, secret: &str, seconds: i64) -> String {
    let secure = if call.server.settings().url("").starts_with("https:") { "; Secure" } else { "" };
    format!("{SESSION_COOKIE}={secret}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}")
}

pub fn open(call: &Call, _: NoQuery, (): ()) -> Answer<Reply<Session>> {
    let (session, secret) = Tokens::of(&call.site).open_session(&call.caller)?;
    let seconds = session.expires_at.unwrap_or_default().0 - Timestamp::now().0;
    reply(call, Caller { expires_at: session.expires_at, ..call.caller.clone() })?
        .with_header(SET_COOKIE, &cookie(call, &secret, seconds))
}

pub fn describe(call: &Call, _: NoQuery) -> Answer<Reply<Session>> {
    reply(call, call.caller.clone())
}

/// A token that is no session stays as it is.
pub fn close(call: &Call, _: NoQuery, (): ()) -> Answer<Reply<Session>> {
    if let Credential::Stored(Kind::Session, hash) = call.caller.credential {
        Tokens::of(&call.site).revoke(hash)?;
    }
    reply(call, call.caller.clone())?.with_header(SET_COOKIE, &cookie(call, "", 0))
}
