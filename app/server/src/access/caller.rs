//! A caller, and what it showed to be taken for one.

use crate::problem::{Answer, Problem};
use axum::http::{HeaderMap, Method};
use proofline_api::access::Scope;
use proofline_api::protocol::TENANT_HEADER;
use proofline_schemas::{Digest, Timestamp};
use proofline_service::tokens::TokenKind;
use std::collections::BTreeSet;

/// What a request shows of who sent it.
pub struct Presented<'a> {
    pub method: &'a Method,
    /// With no query.
    pub url: String,
    pub headers: &'a HeaderMap,
    /// The hash of a client certificate that TLS has verified.
    pub certificate: Option<Digest>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Credential {
    /// One of our own tokens, by the hash of its secret.
    Stored { kind: TokenKind, hash: Digest },
    /// A bound token is of use only with its holder's key or certificate.
    Oidc { is_bound: bool },
}

pub struct Caller {
    /// As the audit log names it.
    pub name: String,
    pub tenant: String,
    pub scopes: BTreeSet<Scope>,
    pub expires_at: Option<Timestamp>,
    pub credential: Credential,
}

impl Caller {
    pub fn permit(&self, scope: Scope, headers: &HeaderMap) -> Answer<()> {
        if headers.get_all(TENANT_HEADER).iter().any(|tenant| tenant.as_bytes() != self.tenant.as_bytes()) {
            return Err(Problem::forbidden(format!("the token is for the tenant {}, and no other", self.tenant)));
        }
        if !self.scopes.contains(&scope) {
            return Err(Problem::forbidden(format!("the token lacks the scope {scope}")));
        }
        Ok(())
    }
}

/// Refuses the caller's credentials unless a condition holds.
pub fn require(holds: bool, otherwise: &str) -> Answer<()> {
    if holds { Ok(()) } else { Err(Problem::unauthorized(otherwise)) }
}
