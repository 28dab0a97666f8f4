//! Our own tokens. Each is a file named by the hash of its secret, so a change takes effect at once in every process.

use super::{Caller, Credential, Scope};
use crate::serve::http::{Answer, Problem};
use crate::serve::{directory, write_whole};
use crate::site::Site;
use anyhow::{Context, Result};
use proofline_proof::keys::random_bytes;
use proofline_schemas::{Digest, Timestamp};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::path::PathBuf;

/// Lets secret scanners, and us, tell a token by its start.
pub const PREFIX: &str = "plt_";
pub const UNKNOWN: &str = "the token is not known here; it may have been revoked";
const SCHEMA: &str = "proofline/token@1";
const LINK_SECONDS: i64 = 24 * 3600;
const SESSION_SECONDS: i64 = 12 * 3600;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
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
    pub kind: Kind,
    pub name: String,
    pub tenant: String,
    pub scopes: BTreeSet<Scope>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    /// A session ends with the token that opened it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    parent: Option<Digest>,
}

impl Token {
    pub fn new(kind: Kind, name: &str, tenant: &str, scopes: BTreeSet<Scope>, seconds: Option<i64>) -> Self {
        let created_at = Timestamp::now();
        Self {
            schema: SCHEMA.into(),
            hash: Digest::default(),
            kind,
            name: name.into(),
            tenant: tenant.into(),
            scopes,
            created_at,
            expires_at: seconds.map(|seconds| Timestamp(created_at.0 + seconds)),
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

pub struct Tokens(Site);

impl Tokens {
    pub fn of(site: &Site) -> Self {
        Self(site.clone())
    }

    fn directory(&self) -> std::io::Result<PathBuf> {
        directory(&self.0, "tokens")
    }

    fn path(&self, hash: Digest) -> std::io::Result<PathBuf> {
        Ok(self.directory()?.join(hash.hex()))
    }

    /// Returns the secret, which is kept nowhere.
    pub fn issue(&self, token: &mut Token) -> Result<String> {
        let secret = format!("{PREFIX}{}", Digest(random_bytes()?).hex());
        token.hash = Digest::of(secret.as_bytes());
        write_whole(&self.directory()?, &token.hash.hex(), &serde_json::to_vec(token)?).map(|()| secret)
    }

    /// The secret is after the `#`, which a browser sends to no server.
    pub fn sign_in_link(&self, url: &str, tenant: &str, scopes: BTreeSet<Scope>) -> Result<String> {
        let secret = self.issue(&mut Token::new(Kind::Link, "sign-in link", tenant, scopes, Some(LINK_SECONDS)))?;
        Ok(format!("{url}/#/sign-in/{secret}"))
    }

    fn find(&self, hash: Digest) -> Result<Option<Token>> {
        match std::fs::read(self.path(hash)?) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            record => {
                serde_json::from_slice(&record?).with_context(|| format!("the token file {} is damaged", hash.hex()))
            }
        }
    }

    /// Of every tenant, the oldest first.
    pub fn all(&self) -> Result<Vec<Token>> {
        let files = std::fs::read_dir(self.directory()?)?.flatten();
        let hashes = files.filter_map(|file| format!("sha256:{}", file.file_name().to_str()?).parse().ok());
        let mut tokens = hashes.filter_map(|hash| self.find(hash).transpose()).collect::<Result<Vec<_>>>()?;
        tokens.sort_by_key(|token| (token.created_at, token.hash));
        Ok(tokens)
    }

    /// Of several that revoke the same token at once, only one gets `true`.
    pub fn revoke(&self, hash: Digest) -> Result<bool> {
        match std::fs::remove_file(self.path(hash)?) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(false),
            removed => Ok(removed.map(|()| true)?),
        }
    }

    /// An API token stays, so that its holder is told that it has expired.
    pub fn drop_expired_sessions(&self) -> Result<()> {
        let expired = self.all()?.into_iter().filter(|token| token.kind != Kind::Api && token.has_expired());
        expired.into_iter().try_for_each(|token| self.revoke(token.hash).map(drop))
    }

    pub(super) fn caller(&self, secret: &str) -> Answer<Caller> {
        let token = self.find(Digest::of(secret.as_bytes()))?.ok_or_else(|| Problem::unauthorized(UNKNOWN))?;
        if let Some(end) = token.expires_at.filter(|_| token.has_expired()) {
            return Err(Problem::unauthorized(format!("the token expired at {end}")));
        }
        if token.parent.map(|parent| self.find(parent)).transpose()?.is_some_and(|parent| parent.is_none()) {
            return Err(Problem::unauthorized("the token that opened this session has been revoked"));
        }
        let name =
            if token.kind == Kind::Session { token.name.clone() } else { format!("{} ({})", token.name, token.id()) };
        let Token { tenant, scopes, expires_at, kind, hash, .. } = token;
        Ok(Caller { name, tenant, scopes, expires_at, credential: Credential::Stored(kind, hash) })
    }

    /// A session with the caller's own rights, and its secret. It uses a sign-in link up.
    pub(in crate::serve) fn open_session(&self, caller: &Caller) -> Answer<(Token, String)> {
        let mut session =
            Token::new(Kind::Session, &caller.name, &caller.tenant, caller.scopes.clone(), Some(SESSION_SECONDS));
        match caller.credential {
            Credential::Stored(Kind::Link, hash) if self.revoke(hash)? => {}
            Credential::Stored(Kind::Link, _) => return Err(Problem::unauthorized(UNKNOWN)),
            Credential::Stored(Kind::Session, _) => return Err(Problem::forbidden("a session cannot open another")),
            Credential::Oidc { is_bound: true } => {
                return Err(Problem::forbidden("a token that is bound to a key cannot open a session, which is not"));
            }
            Credential::Stored(Kind::Api, _) | Credential::Oidc { .. } => {
                session.expires_at = session.expires_at.into_iter().chain(caller.expires_at).min();
            }
        }
        if let Credential::Stored(Kind::Api, hash) = caller.credential {
            session.parent = Some(hash);
        }
        let secret = self.issue(&mut session)?;
        Ok((session, secret))
    }
}
