//! `token`: the API's tokens. Whoever can write to the data directory may make them.

use crate::Exit;
use crate::output::{self, Output, table::Table};
use crate::serve::Period;
use crate::serve::access::Scope;
use crate::serve::access::tokens::{self, Kind, Tokens};
use crate::site::Site;
use anyhow::{Result, bail};
use serde_json::json;

#[derive(clap::Subcommand)]
pub enum Token {
    /// Make a token for this tenant, and print it. Only its hash is kept
    Create {
        /// Who or what will use it, for the audit log
        #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
        name: String,
        /// What it may do, separated by commas
        #[arg(long, value_enum, value_delimiter = ',', default_value = "read,scan,export", ignore_case = true)]
        scope: Vec<Scope>,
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
        scope: Vec<Scope>,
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

impl Token {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let store = Tokens::of(site);
        let own = || store.all().map(|all| Vec::from_iter(all.into_iter().filter(|token| token.tenant == site.tenant)));
        match self {
            Self::Create { name, scope, expires, output } => {
                let seconds = expires.0.map(|lifetime| lifetime.as_secs() as i64);
                let mut token =
                    tokens::Token::new(Kind::Api, &name, &site.tenant, scope.into_iter().collect(), seconds);
                let secret = store.issue(&mut token)?;
                output::note(
                    "Made",
                    &format!("the token {} for the tenant {}; it is shown only now", token.id(), site.tenant),
                );
                output.print(&json!({"token": secret, "id": token.id(), "expiresAt": token.expires_at}), || {
                    format!("{secret}\n")
                })?;
            }
            Self::Link { scope, url } => {
                let settings = &site.config.serve;
                let url = url.unwrap_or_else(|| settings.url(settings.listen));
                let scopes =
                    if scope.is_empty() { Scope::ALL.into() } else { scope.into_iter().chain([Scope::Read]).collect() };
                let link = store.sign_in_link(url.trim_end_matches('/'), &site.tenant, scopes)?;
                output::Destination::default().write(format!("{link}\n").as_bytes())?;
            }
            Self::List { output } => {
                let tokens = own()?;
                output.print(&tokens, || {
                    let mut table = Table::new(["ID", "KIND", "EXPIRES", "NAME", "SCOPES"]);
                    for token in &tokens {
                        let end = token.expires_at.map_or("never".to_owned(), |end| end.to_string());
                        let scopes = Vec::from_iter(token.scopes.iter().map(Scope::to_string)).join(" ");
                        let kind = format!("{:?}", token.kind).to_lowercase();
                        table.row([
                            &token.id(),
                            &kind,
                            if token.has_expired() { &"expired" } else { &end },
                            &token.name,
                            &scopes,
                        ]);
                    }
                    if tokens.is_empty() {
                        "There is no token. `proofline token create NAME` makes one.\n".into()
                    } else {
                        table.to_string()
                    }
                })?;
            }
            Self::Revoke { token: text } => {
                match &Vec::from_iter(own()?.into_iter().filter(|token| token.id() == text || token.name == text))[..] {
                    [] => bail!("the tenant {} has no token {text:?}; `proofline token list` shows them", site.tenant),
                    [token] => store.revoke(token.hash).map(|_| output::note("Revoked", &token.id()))?,
                    several => {
                        bail!("{} tokens are called {text:?}; give an id from `proofline token list`", several.len())
                    }
                }
            }
        }
        Ok(Exit::Done)
    }
}
