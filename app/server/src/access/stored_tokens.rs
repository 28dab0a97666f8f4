//! Callers that show one of our own tokens, and the sessions that callers open.

use super::caller::{Caller, Credential};
use crate::problem::{Answer, Problem};
use proofline_schemas::Digest;
use proofline_service::Instance;
use proofline_service::config::Period;
use proofline_service::tokens::{self, Issued, Token, TokenKind};
use std::time::Duration;

const SESSION_LIFETIME: Period = Period::Lasting(Duration::from_hours(12));

pub fn unknown_token() -> Problem {
    Problem::unauthorized("the token is not known here; it may have been revoked")
}

pub fn identify(instance: &Instance, secret: &str) -> Answer<Caller> {
    let token = tokens::find(instance, Digest::of(secret.as_bytes()))?.ok_or_else(unknown_token)?;
    if let Some(end) = token.expires_at
        && token.has_expired()
    {
        return Err(Problem::unauthorized(format!("the token expired at {end}")));
    }
    if let Some(parent) = token.parent
        && tokens::find(instance, parent)?.is_none()
    {
        return Err(Problem::unauthorized("the token that opened this session has been revoked"));
    }
    // A session already has the name of the caller that opened it.
    let name = match token.kind {
        TokenKind::Session => token.name.clone(),
        TokenKind::Api | TokenKind::Link => format!("{} ({})", token.name, token.id()),
    };
    let Token { tenant, scopes, expires_at, kind, hash, .. } = token;
    Ok(Caller { name, tenant, scopes, expires_at, credential: Credential::Stored { kind, hash } })
}

/// Opens a session with the caller's own rights. It uses a sign-in link up.
pub fn open_session(instance: &Instance, caller: &Caller) -> Answer<Issued> {
    let mut session =
        Token::new(TokenKind::Session, &caller.name, &caller.tenant, caller.scopes.clone(), SESSION_LIFETIME);
    let no_later_than_the_token = session.expires_at.into_iter().chain(caller.expires_at).min();
    match caller.credential {
        Credential::Stored { kind: TokenKind::Link, hash } => {
            let was_unused = tokens::revoke(instance, hash)?;
            if !was_unused {
                return Err(unknown_token());
            }
        }
        Credential::Stored { kind: TokenKind::Api, hash } => {
            session.expires_at = no_later_than_the_token;
            session.parent = Some(hash);
        }
        Credential::Oidc { is_bound: false } => session.expires_at = no_later_than_the_token,
        Credential::Oidc { is_bound: true } => {
            return Err(Problem::forbidden("a token that is bound to a key cannot open a session, which is not"));
        }
        Credential::Stored { kind: TokenKind::Session, .. } => {
            return Err(Problem::forbidden("a session cannot open another"));
        }
    }
    Ok(tokens::issue(instance, session)?)
}
