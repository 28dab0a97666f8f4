//! The console's sessions. The secret is in a cookie that no script can read.

use crate::access::{Credential, SESSION_COOKIE, open_session};
use crate::call::{Call, NoQuery};
use crate::problem::Answer;
use crate::reply::Reply;
use crate::route::Route;
use axum::http::header::SET_COOKIE;
use proofline_api::access::{Scope, Session};
use proofline_schemas::Timestamp;
use proofline_service::tokens::{self, Issued, TokenKind};

pub fn routes() -> Vec<Route> {
    vec![
        Route::post("session_open", "session", Scope::Read, open)
            .summary("Trade a token or a sign-in link for a session cookie")
            .takes_sign_in_link(),
        Route::get("session_describe", "session", Scope::Read, describe)
            .summary("Who the caller is, and what it may scan"),
        Route::delete("session_close", "session", Scope::Read, close).summary("End the session"),
    ]
}

fn open(call: &Call, _: NoQuery, (): ()) -> Answer<Reply<Session>> {
    let Issued { token, secret } = open_session(&call.instance, &call.caller)?;
    let seconds = token.expires_at.unwrap_or_default().0 - Timestamp::now().0;
    let session = Session { expires_at: token.expires_at, ..session_of(call) };
    Reply::json(&session)?.with_header(SET_COOKIE, &cookie(call, &secret, seconds))
}

fn describe(call: &Call, _: NoQuery) -> Answer<Reply<Session>> {
    Reply::json(&session_of(call))
}

/// A token that is no session stays as it is.
fn close(call: &Call, _: NoQuery) -> Answer<Reply<Session>> {
    if let Credential::Stored { kind: TokenKind::Session, hash } = call.caller.credential {
        tokens::revoke(&call.instance, hash)?;
    }
    Reply::json(&session_of(call))?.with_header(SET_COOKIE, &cookie(call, "", 0))
}

fn session_of(call: &Call) -> Session {
    let caller = &call.caller;
    Session {
        name: caller.name.clone(),
        tenant: caller.tenant.clone(),
        scopes: caller.scopes.clone(),
        expires_at: caller.expires_at,
        registries: call.server.settings().registries_of(&caller.tenant).map(ToString::to_string).collect(),
        stale_days: call.instance.config.feeds.stale_days,
    }
}

fn cookie(call: &Call, secret: &str, seconds: i64) -> String {
    let secure = if call.server.settings().url("").starts_with("https:") { "; Secure" } else { "" };
    format!("{SESSION_COOKIE}={secret}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}")
}
