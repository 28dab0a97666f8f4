//! `reach`: the entry trace, the path to one function, or the class of every function.

use super::scan::Request;
use crate::Exit;
use crate::lookup::find_scan;
use crate::output::{Output, counted, plain, table::Table};
use crate::pipeline::LANGUAGES;
use crate::revision::Revision;
use crate::site::Site;
use anyhow::Result;
use console::style;
use proofline_schemas::callgraph::{FileFunctions, Witness};
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::reach::{Closure, LoadState, ReachReason, Reachability};
use proofline_schemas::richgraph::RichGraph;
use proofline_uncertainty::{Classifier, describe};
use serde::Serialize;
use std::fmt::Write;

#[derive(clap::Args)]
pub struct Reach {
    #[command(flatten)]
    request: Request,
    /// Show the shortest path to this function, or why there is none
    #[arg(long, value_name = "NAME", conflicts_with = "functions", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    sink: Option<String>,
    /// List the class of every function
    #[arg(long)]
    functions: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Answer {
    sink: String,
    class: Reachability,
    reason: ReachReason,
    detail: String,
    /// The files that name the function.
    files: Vec<String>,
    open_doors: Vec<String>,
    /// A proof for `reachable`; otherwise a chain of callers that may exist.
    path: Option<Witness>,
    transcript: Option<String>,
    snippet: Option<String>,
    subgraph: Option<RichGraph>,
}

#[derive(Serialize)]
struct Listing {
    files: Vec<FileFunctions>,
}

impl Reach {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let text = &self.request.image;
        let is_id = text.bytes().all(|byte| byte.is_ascii_hexdigit()) && !std::path::Path::new(text).exists();
        let revision = match is_id {
            true => Revision::load(site.catalog()?, site.blobs(), find_scan(site, site.catalog()?, text)?, None)?,
            false => self.request.scan(site)?,
        };
        let graph: ImageGraph = revision.graph()?;
        let evidence: Vec<EvidenceRef> = super::evidence::in_force(site)?;
        let mut classifier = Classifier::new(&graph, revision.scan.image_digest, &evidence, site.blobs(), LANGUAGES)?;
        if let Some(sink) = &self.sink {
            let answer = answer(sink, &graph.closure, &mut classifier)?;
            self.output.print(&answer, || path_text(&answer))?;
        } else if self.functions {
            let listing = Listing { files: classifier.calls()?.functions(LANGUAGES) };
            self.output.print(&listing, || functions_text(&listing.files))?;
        } else {
            let files = classifier.calls()?.functions(LANGUAGES);
            self.output.print(&graph.closure, || closure_text(&graph.closure, &files, text))?;
        }
        Ok(Exit::Done)
    }
}

pub fn class_of(site: &Site, revision: &Revision, sink: &str) -> Result<Reachability> {
    let (graph, evidence): (ImageGraph, _) = (revision.graph()?, revision.catalog.evidence()?);
    let mut classifier = Classifier::new(&graph, revision.scan.image_digest, &evidence, site.blobs(), LANGUAGES)?;
    Ok(answer(sink, &graph.closure, &mut classifier)?.class)
}

fn answer(sink: &str, closure: &Closure, classifier: &mut Classifier) -> Result<Answer> {
    let proofline_callgraph::Lookup { judgement, files } = classifier.calls()?.find(LANGUAGES, sink);
    let detail = match judgement.reason {
        ReachReason::SinkNotLocated if files.is_empty() => format!(
            "no file that the entrypoint loads names {sink}. It may be in a library that is not loaded, or be stripped or inlined: \
             `proofline evidence add symbols FILE` adds the names of a debug file"
        ),
        _ => describe(&judgement),
    };
    let (reason, detail) =
        closure.blindness().filter(|_| judgement.reason != ReachReason::Path).unwrap_or((judgement.reason, detail));
    let path = judgement.witness.map(|witness| classifier.with_purls(witness));
    let proof = path.as_ref().filter(|_| reason == ReachReason::Path);
    let calls = classifier.calls()?;
    Ok(Answer {
        sink: sink.to_owned(),
        class: reason.class(),
        reason,
        detail,
        files,
        open_doors: closure.open_doors.clone(),
        transcript: proof.map(Witness::transcript),
        snippet: proof.map(Witness::snippet),
        subgraph: path.as_ref().and_then(|path| proofline_native::richgraph::of_witness(calls, path)),
        path,
    })
}

fn path_text(answer: &Answer) -> String {
    let class = match answer.class {
        Reachability::Reachable => style(answer.class).red(),
        Reachability::Unknown => style(answer.class).yellow(),
        Reachability::NotProvenReachable => style(answer.class).green(),
    };
    let mut text =
        format!("{}: {} ({})\n{}\n", plain(&answer.sink), class.bold(), answer.reason, plain(&answer.detail));
    let Some(path) = &answer.path else {
        answer.files.iter().for_each(|file| text += &format!("  in {}\n", plain(file)));
        if answer.class == Reachability::NotProvenReachable && !answer.open_doors.is_empty() {
            text += "Unless another program is started at run time:\n";
            answer.open_doors.iter().for_each(|door| text += &format!("  {}\n", plain(door)));
        }
        return text;
    };
    let _ = writeln!(
        text,
        "\n{}, in the {} phase:",
        if answer.snippet.is_some() { "The shortest path" } else { "A path that may exist" },
        path.phase
    );
    text += &crate::output::path::render(path);
    if let Some(snippet) = &answer.snippet {
        text += "\nAs pseudo-code:\n";
        snippet.lines().for_each(|line| text += &format!("  {}\n", plain(line)));
    }
    text
}

fn functions_text(files: &[FileFunctions]) -> String {
    let mut text = String::new();
    for file in files {
        let mut table = Table::new(["START", "END", "CLASS", "NAME"]);
        file.functions
            .iter()
            .for_each(|f| table.row([&f.start, &f.end, &f.class, &f.name.as_deref().unwrap_or_default()]));
        let _ = writeln!(text, "{} ({})\n{table}", style(plain(&file.path)).bold(), file.state);
    }
    text
}

fn closure_text(closure: &Closure, files: &[FileFunctions], image: &str) -> String {
    let mut hops = Table::new(["FROM", "STEP", "TO"]);
    closure.entry.hops.iter().for_each(|hop| hops.row([&hop.from, &hop.kind, &hop.target]));
    let mut text = format!("Entry trace: {}\n{hops}", closure.entry.outcome);
    for diagnostic in &closure.entry.diagnostics {
        let _ =
            writeln!(text, "{}", plain(&format!("{}: {} ({})", diagnostic.at, diagnostic.reason, diagnostic.subject)));
    }
    let mut table = Table::new(["FUNCTIONS", "REACHABLE", "RULED OUT", "LOADED FILE"]);
    for file in files.iter().filter(|file| file.state == LoadState::Loaded) {
        let count = |class| file.functions.iter().filter(|function| function.class == class).count();
        table.row([
            &file.functions.len(),
            &count(Reachability::Reachable),
            &count(Reachability::NotProvenReachable),
            &file.path,
        ]);
    }
    let maybe = closure.files.iter().filter(|file| file.state == LoadState::MaybeLoaded).count();
    let _ = writeln!(
        text,
        "\n{table}{} may be loaded besides; --format json lists each with its reason.",
        counted(maybe, "file")
    );
    for line in closure
        .blindness()
        .map(|(_, detail)| format!("Nothing is ruled out: {detail}"))
        .into_iter()
        .chain(closure.open_doors.iter().map(|door| format!("Open door: {door}")))
    {
        let _ = writeln!(text, "{}", plain(&line));
    }
    text + &format!("\nNext: proofline reach {} --sink FUNCTION\n", plain(&shlex::try_quote(image).unwrap_or_default()))
}
