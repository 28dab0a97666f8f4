//! The API's own tokens. Each is a file named by the hash of its secret, so a change takes effect at once in every
//! process. Whoever can write to the data directory may make them.

use crate::config::Period;
use crate::files::{server_directory, unless_missing, write_whole};
use crate::instance::Instance;
use anyhow::{Context, Result, bail};
use proofline_api::access::Scope;
use proofline_proof::keys::random_bytes;
use proofline_schemas::{Digest, Timestamp};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

/// Lets secret scanners, and the server, tell a token by its start.
pub const PREFIX: &str = "plt_";
const SCHEMA: &str = "proofline/token@1";
const LINK_LIFETIME: Period = Period::Lasting(Duration::from_hours(24));

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TokenKind {
    Api,
    /// It opens one session, and nothing else.
    Link,
    Session,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Token {
    schema: String,
    /// The secret is 256 random bits, so a plain hash is enough.
    pub hash: Digest,
    pub kind: TokenKind,
    pub name: String,
    pub tenant: String,
    pub scopes: BTreeSet<Scope>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    /// A session ends with the token that opened it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<Digest>,
}

pub struct Issued {
    pub token: Token,
    /// It is kept nowhere.
    pub secret: String,
}

impl Token {
    /// It has no secret until it is given to [`issue`].
    pub fn new(kind: TokenKind, name: &str, tenant: &str, scopes: BTreeSet<Scope>, lifetime: Period) -> Self {
        let created_at = Timestamp::now();
        let expires_at = match lifetime {
            Period::Lasting(time) => Some(Timestamp(created_at.0 + time.as_secs() as i64)),
            Period::Never => None,
        };
        Self {
            schema: SCHEMA.into(),
            hash: Digest::default(),
            kind,
            name: name.into(),
            tenant: tenant.into(),
            scopes,
            created_at,
            expires_at,
            parent: None,
        }
    }

    pub fn id(&self) -> String {
        self.hash.hex()[..12].to_owned()
    }

    pub fn has_expired(&self) -> bool {
        self.expires_at.is_some_and(|end| end <= Timestamp::now())
    }
}

fn directory(instance: &Instance) -> std::io::Result<PathBuf> {
    server_directory(instance, "tokens")
}

pub fn issue(instance: &Instance, mut token: Token) -> Result<Issued> {
    let secret = format!("{PREFIX}{}", Digest(random_bytes()?).hex());
    token.hash = Digest::of(secret.as_bytes());
    write_whole(&directory(instance)?, &token.hash.hex(), &serde_json::to_vec(&token)?)?;
    Ok(Issued { token, secret })
}

/// A link that signs one browser in to the console at `url`.
pub fn sign_in_link(instance: &Instance, url: &str, scopes: BTreeSet<Scope>) -> Result<String> {
    let link = issue(instance, Token::new(TokenKind::Link, "sign-in link", &instance.tenant, scopes, LINK_LIFETIME))?;
    // A browser sends what is after the `#` to no server.
    Ok(format!("{}/#/sign-in/{}", url.trim_end_matches('/'), link.secret))
}

/// It may be any tenant's.
pub fn find(instance: &Instance, hash: Digest) -> Result<Option<Token>> {
    let Some(record) = unless_missing(std::fs::read(directory(instance)?.join(hash.hex())))? else { return Ok(None) };
    serde_json::from_slice(&record).with_context(|| format!("the token file {} is damaged", hash.hex()))
}

/// The oldest first.
pub fn of_all_tenants(instance: &Instance) -> Result<Vec<Token>> {
    let mut tokens = Vec::new();
    for file in std::fs::read_dir(directory(instance)?)?.flatten() {
        if let Ok(hash) = format!("sha256:{}", file.file_name().to_string_lossy()).parse() {
            tokens.extend(find(instance, hash)?);
        }
    }
    tokens.sort_by_key(|token| (token.created_at, token.hash));
    Ok(tokens)
}

/// The tenant's tokens and sessions, the oldest first.
pub fn list(instance: &Instance) -> Result<Vec<Token>> {
    let mut tokens = of_all_tenants(instance)?;
    tokens.retain(|token| token.tenant == instance.tenant);
    Ok(tokens)
}

/// Of several callers that revoke the same token at once, only one gets `true`.
pub fn revoke(instance: &Instance, hash: Digest) -> Result<bool> {
    let removed = unless_missing(std::fs::remove_file(directory(instance)?.join(hash.hex())))?;
    Ok(removed.is_some())
}

/// Ends the tenant's one token that has this id or name, and returns it.
pub fn revoke_named(instance: &Instance, id_or_name: &str) -> Result<Token> {
    let mut found = list(instance)?;
    found.retain(|token| token.id() == id_or_name || token.name == id_or_name);
    let token = match found.len() {
        0 => bail!("the tenant {} has no token {id_or_name:?}; `proofline token list` shows them", instance.tenant),
        1 => found.remove(0),
        count => bail!("{count} tokens are called {id_or_name:?}; give an id from `proofline token list`"),
    };
    revoke(instance, token.hash)?;
    Ok(token)
}

/// An API token stays, so that its holder is told that it has expired.
pub fn drop_expired_sessions(instance: &Instance) -> Result<()> {
    for token in of_all_tenants(instance)? {
        if token.kind != TokenKind::Api && token.has_expired() {
            revoke(instance, token.hash)?;
        }
    }
    Ok(())
}
