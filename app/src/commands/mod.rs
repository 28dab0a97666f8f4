//! The command line.

pub mod audit;
pub mod binary;
mod buildkit;
mod dead_letters;
mod diff;
pub mod entropy;
pub mod evidence;
mod examples;
pub mod feeds;
mod fleet;
mod habits;
mod keys;
mod policy;
pub mod reach;
mod replay;
pub mod report_options;
pub mod run;
pub mod scan;
mod score;
mod serve;
mod sweep;
mod token;
mod topology;
pub mod unknowns;
mod upkeep;

use crate::Exit;
use crate::remote::Client;
use crate::site::Site;
use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use std::path::PathBuf;

pub const DEFAULT_TENANT: &str = "default";

/// Ranks the risk in container images and proves each number.
#[derive(Parser)]
#[command(name = "proofline", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// The data directory [default: ~/.local/share/proofline]
    #[arg(long, global = true, env = "PROOFLINE_DATA", value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Kafka brokers, separated by commas [default: the embedded log]
    #[arg(long, global = true, env = "PROOFLINE_BROKERS", value_name = "HOSTS")]
    pub brokers: Option<String>,
    /// A config file in TOML
    #[arg(long, global = true, env = "PROOFLINE_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Whose scans these are
    #[arg(long, global = true, env = "PROOFLINE_TENANT", value_name = "NAME", default_value = DEFAULT_TENANT, value_parser = tenant)]
    pub tenant: String,
    /// The private key in PEM [default: keys/signing.pem in the data directory]
    #[arg(long, global = true, env = "PROOFLINE_SIGNING_KEY", value_name = "FILE")]
    pub signing_key: Option<PathBuf>,
    /// Never download a feed
    #[arg(long, global = true, env = "PROOFLINE_OFFLINE", value_parser = clap::builder::FalseyValueParser::new())]
    pub offline: bool,
    #[command(flatten)]
    pub remote: crate::remote::Options,
}

/// A tenant's name is part of state keys.
pub fn tenant(name: &str) -> Result<String, &'static str> {
    let valid = (1..=64).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    valid.then(|| name.to_owned()).ok_or("expected 1 to 64 letters, digits, hyphens, underscores or dots")
}

#[derive(Subcommand)]
enum Command {
    /// Scan an image and print its report
    Scan(Box<scan::Scan>),
    /// Compare two images: components by layer, and findings gained and lost
    Diff(diff::Diff),
    /// Scan every tag of a registry, or a list of images
    Sweep(sweep::Sweep),
    /// Ask which images hold a vulnerability or a package, and which upgrade helps most
    #[command(subcommand)]
    Fleet(fleet::Fleet),
    /// Download, import, export and list vulnerability feeds
    #[command(subcommand)]
    Feeds(feeds::Feeds),
    /// List, show, explain and replay scores
    #[command(subcommand)]
    Score(score::Score),
    /// Show what the entrypoint runs, and the path to a function
    Reach(Box<reach::Reach>),
    /// Measure the opaque bytes of a file or an image
    Entropy(entropy::Entropy),
    /// Rank the facts that are missing
    #[command(subcommand)]
    Unknowns(unknowns::Unknowns),
    /// Set, check or show the policy
    #[command(subcommand)]
    Policy(policy::Policy),
    /// Add VEX, waivers, containment, provenance, symbols, sinks or a memory map
    #[command(subcommand)]
    Evidence(evidence::Evidence),
    /// Build, sign and verify the graphs of single binaries
    #[command(subcommand)]
    Binary(binary::Binary),
    #[command(flatten)]
    Audit(audit::Audit),
    /// Show or make the signing key
    #[command(subcommand)]
    Keys(keys::Keys),
    /// Serve the API and the console
    Serve(serve::Serve),
    /// Create, list and revoke the API's tokens
    #[command(subcommand)]
    Token(token::Token),
    /// Run processors until told to stop
    Run(run::Run),
    #[command(flatten)]
    Upkeep(upkeep::Upkeep),
    /// Create Kafka's topics, show how far each stage is behind, and rebuild state from the log
    #[command(subcommand)]
    Topology(topology::Topology),
    /// List and retry the events that were set aside
    #[command(subcommand)]
    DeadLetters(dead_letters::DeadLetters),
    /// Act as the SBOM generator of a BuildKit build
    Buildkit(buildkit::Buildkit),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

impl Command {
    fn run_remote(self, client: &Client) -> Result<Exit> {
        match self {
            Self::Scan(command) => command.run_remote(client),
            Self::Diff(command) => command.run_remote(client),
            Self::Fleet(command) => command.run_remote(client),
            Self::Feeds(command) => command.run_remote(client),
            Self::Score(command) => command.run_remote(client),
            Self::Unknowns(command) => command.run_remote(client),
            Self::Evidence(command) => command.run_remote(client),
            Self::Binary(command) => command.run_remote(client),
            Self::Keys(command) => command.run_remote(client),
            Self::Audit(audit::Audit::Export(command)) => command.run_remote(client),
            Self::Audit(command) => command.run(&|| Err(crate::remote::local_only("this command"))),
            _ => Err(crate::remote::local_only("this command")),
        }
    }
}

impl Cli {
    /// clap's own messages, help among them, end the process.
    pub fn from_arguments() -> Result<Self> {
        let mut command = examples::add_to(Self::command());
        // clap would take a variable such as PROOFLINE_DATA for an argument, and print no help.
        if std::env::args_os().len() < 2 {
            eprint!("{}", command.render_help());
            std::process::exit(Exit::Error as i32);
        }
        let parsed = command
            .try_get_matches_from_mut(std::env::args_os())
            .and_then(|mut found| Self::from_arg_matches_mut(&mut found));
        parsed.map_err(|error| anyhow::anyhow!(habits::advice(&error).unwrap_or_else(|| error.exit())))
    }

    pub fn run(self) -> Result<Exit> {
        // A rescore keeps every partition's thread busy at once, and waiting for shared heaps makes it a fifth slower.
        if !matches!(self.command, Command::Feeds(_) | Command::Policy(_)) {
            crate::allocator::keep_one_heap_for_each_core();
        }
        let is_local = matches!(self.command, Command::Serve(_) | Command::Completions { .. });
        if let Some(client) = Client::new(&self.global).transpose().filter(|_| !is_local) {
            return self.command.run_remote(&client?);
        }
        let site = || Site::open(&self.global);
        match self.command {
            Command::Scan(command) => command.run(&site()?),
            Command::Diff(command) => command.run(&site()?),
            Command::Buildkit(command) => command.run(&site()?),
            Command::Feeds(command) => command.run(&site()?),
            Command::Score(command) => command.run(&site),
            Command::Audit(command) => command.run(&site),
            Command::Upkeep(command) => command.run(&site()?),
            Command::Reach(command) => command.run(&site()?),
            Command::Evidence(command) => command.run(&site()?),
            Command::Binary(command) => command.run(&site()?),
            Command::Entropy(command) => command.run(&site()?),
            Command::Unknowns(command) => command.run(&site()?),
            Command::Policy(command) => command.run(&site()?),
            Command::Sweep(command) => command.run(&site()?),
            Command::Fleet(command) => command.run(&site()?),
            Command::Keys(command) => command.run(&site()?),
            Command::Serve(command) => command.run(&site),
            Command::Token(command) => command.run(&site()?),
            Command::Run(command) => command.run(&site()?),
            Command::Topology(command) => command.run(&site()?),
            Command::DeadLetters(command) => command.run(&site()?),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "proofline", &mut script);
                crate::output::Destination::default().write(&script).map(|()| Exit::Done)
            }
        }
    }
}
