//! `token create`, `link`, `list` and `revoke`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::{Output, write_stdout};
use crate::render::Table;
use crate::terminal::note;
use anyhow::Result;
use proofline_api::access::Scope;
use proofline_service::config::Period;
use proofline_service::tokens::{self, Issued, TokenKind};
use serde_json::json;
use std::collections::BTreeSet;

/// Create, list and revoke the API's tokens
#[derive(clap::Parser)]
pub enum Token {
    /// Make a token for this tenant, and print it. Only its hash is kept
    Create {
        /// Who or what will use it, for the audit log
        #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
        name: String,
        /// What it may do, separated by commas
        #[arg(long, value_enum, value_delimiter = ',', default_value = "read,scan,export", ignore_case = true)]
        scope: Vec<ScopeFlag>,
        /// Such as 12h or 90d, or never
        #[arg(long, value_name = "TIME", default_value = "90d")]
        expires: Period,
        #[command(flatten)]
        output: Output,
    },
    /// Print a link that signs one browser in to the console
    Link {
        /// What the session may do [default: everything]
        #[arg(long, value_enum, value_delimiter = ',', ignore_case = true)]
        scope: Vec<ScopeFlag>,
        /// Where the server is [default: as the config file says]
        #[arg(long)]
        url: Option<String>,
    },
    /// List this tenant's tokens and sessions
    List {
        #[command(flatten)]
        output: Output,
    },
    /// End a token at once, and the sessions that it opened
    Revoke {
        /// Its id or its name
        token: String,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum ScopeFlag {
    /// Read scans, findings, proofs and richgraphs, and replay scores
    #[value(alias = "scanner.catalog.read")]
    Read,
    /// Submit images and binaries
    #[value(alias = "scanner.scan")]
    Scan,
    /// Make and download SBOMs, bundles and signed reports
    #[value(alias = "scanner.export")]
    Export,
    /// Add VEX, waivers and other evidence, which changes scores
    #[value(alias = "scanner.evidence")]
    Evidence,
    /// Read the tenant's audit log
    #[value(alias = "scanner.audit")]
    Audit,
    /// Read /metrics, which counts the work of all tenants
    #[value(alias = "scanner.metrics")]
    Metrics,
    /// Import and update feeds, which all tenants share
    #[value(alias = "scanner.feeds")]
    Feeds,
}

impl From<ScopeFlag> for Scope {
    fn from(flag: ScopeFlag) -> Self {
        match flag {
            ScopeFlag::Read => Self::Read,
            ScopeFlag::Scan => Self::Scan,
            ScopeFlag::Export => Self::Export,
            ScopeFlag::Evidence => Self::Evidence,
            ScopeFlag::Audit => Self::Audit,
            ScopeFlag::Metrics => Self::Metrics,
            ScopeFlag::Feeds => Self::Feeds,
        }
    }
}

impl Command for Token {
    fn run(self, context: &Context) -> Result<Exit> {
        let instance = context.instance()?;
        match self {
            Self::Create { name, scope, expires, output } => {
                let scopes = scope.into_iter().map(Scope::from).collect();
                let token = tokens::Token::new(TokenKind::Api, &name, &instance.tenant, scopes, expires);
                let Issued { token, secret } = tokens::issue(instance, token)?;
                note(
                    "Made",
                    &format!("the token {} for the tenant {}; it is shown only now", token.id(), token.tenant),
                );
                let answer = json!({"token": secret, "id": token.id(), "expiresAt": token.expires_at});
                output.print(&answer, || format!("{secret}\n"))?;
            }
            Self::Link { scope, url } => {
                let settings = &instance.config.serve;
                let url = url.unwrap_or_else(|| settings.url(settings.listen));
                let link = tokens::sign_in_link(instance, &url, session_scopes(scope))?;
                write_stdout(format!("{link}\n").as_bytes())?;
            }
            Self::List { output } => {
                let tokens = tokens::list(instance)?;
                output.print(&tokens, || render(&tokens))?;
            }
            Self::Revoke { token } => note("Revoked", &tokens::revoke_named(instance, &token)?.id()),
        }
        Ok(Exit::Done)
    }
}

/// The console can do nothing without reading.
fn session_scopes(flags: Vec<ScopeFlag>) -> BTreeSet<Scope> {
    if flags.is_empty() {
        return Scope::ALL.into();
    }
    flags.into_iter().map(Scope::from).chain([Scope::Read]).collect()
}

fn render(tokens: &[tokens::Token]) -> String {
    if tokens.is_empty() {
        return "There is no token. `proofline token create NAME` makes one.\n".into();
    }
    let mut table = Table::new(["ID", "KIND", "EXPIRES", "NAME", "SCOPES"]);
    for token in tokens {
        let kind = format!("{:?}", token.kind).to_lowercase();
        let expires = match token.expires_at {
            Some(_) if token.has_expired() => "expired".to_owned(),
            Some(end) => end.to_string(),
            None => "never".to_owned(),
        };
        let scopes: Vec<_> = token.scopes.iter().map(Scope::to_string).collect();
        table.row([&token.id(), &kind, &expires, &token.name, &scopes.join(" ")]);
    }
    table.to_string()
}
