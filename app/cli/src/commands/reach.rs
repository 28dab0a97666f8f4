//! `reach`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::flags::ScanFlags;
use crate::output::Output;
use crate::render::{Table, call_path};
use anyhow::Result;
use console::style;
use proofline_api::scans::ScanRequest;
use proofline_schemas::callgraph::FileFunctions;
use proofline_schemas::reach::{LoadState, Reachability};
use proofline_service::reach::{self, LoadedCode, SinkAnswer};
use proofline_text::{counted, plain};
use serde::Serialize;

/// Show what the entrypoint runs, and the path to a function
#[derive(clap::Parser)]
pub struct Reach {
    #[command(flatten)]
    request: ScanFlags,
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
struct Listing<'a> {
    files: &'a [FileFunctions],
}

impl Command for Reach {
    fn run(self, context: &Context) -> Result<Exit> {
        let request = ScanRequest::from(self.request);
        let revision = reach::find_or_scan(context.instance()?, &request)?;
        if let Some(sink) = &self.sink {
            let answer = reach::path_to(&revision, sink)?;
            self.output.print(&answer, || render_answer(&answer))?;
            return Ok(Exit::Done);
        }
        let code = reach::loaded_code(&revision)?;
        if self.functions {
            self.output.print(&Listing { files: &code.files }, || code.files.iter().map(render_functions).collect())?;
        } else {
            self.output.print(&code.closure, || render_closure(&code, &request.image))?;
        }
        Ok(Exit::Done)
    }
}

fn indented(line: &str) -> String {
    format!("  {}\n", plain(line))
}

fn render_answer(answer: &SinkAnswer) -> String {
    let class = match answer.class {
        Reachability::Reachable => style(answer.class).red(),
        Reachability::Unknown => style(answer.class).yellow(),
        Reachability::NotProvenReachable => style(answer.class).green(),
    };
    let mut text =
        format!("{}: {} ({})\n{}\n", plain(&answer.sink), class.bold(), answer.reason, plain(&answer.detail));
    let Some(path) = &answer.path else {
        text.extend(answer.files.iter().map(|file| indented(&format!("in {file}"))));
        if answer.class == Reachability::NotProvenReachable && !answer.open_doors.is_empty() {
            text += "Unless another program is started at run time:\n";
            text.extend(answer.open_doors.iter().map(|door| indented(door)));
        }
        return text;
    };
    let title = if answer.snippet.is_some() { "The shortest path" } else { "A path that may exist" };
    text += &format!("\n{title}, in the {} phase:\n{}", path.phase, call_path(path));
    if let Some(snippet) = &answer.snippet {
        text += "\nAs pseudo-code:\n";
        text.extend(snippet.lines().map(indented));
    }
    text
}

fn render_functions(file: &FileFunctions) -> String {
    let mut table = Table::new(["START", "END", "CLASS", "NAME"]);
    for function in &file.functions {
        table.row([&function.start, &function.end, &function.class, &function.name.as_deref().unwrap_or_default()]);
    }
    format!("{} ({})\n{table}\n", style(plain(&file.path)).bold(), file.state)
}

fn render_closure(LoadedCode { closure, files }: &LoadedCode, image: &str) -> String {
    let mut hops = Table::new(["FROM", "STEP", "TO"]);
    for hop in &closure.entry.hops {
        hops.row([&hop.from, &hop.kind, &hop.target]);
    }
    let mut text = format!("Entry trace: {}\n{hops}", closure.entry.outcome);
    for diagnostic in &closure.entry.diagnostics {
        text += &format!("{}\n", plain(&format!("{}: {} ({})", diagnostic.at, diagnostic.reason, diagnostic.subject)));
    }

    let mut loaded = Table::new(["FUNCTIONS", "REACHABLE", "RULED OUT", "LOADED FILE"]);
    for file in files.iter().filter(|file| file.state == LoadState::Loaded) {
        let count = |class| file.functions.iter().filter(|function| function.class == class).count();
        let reachable = count(Reachability::Reachable);
        let ruled_out = count(Reachability::NotProvenReachable);
        loaded.row([&file.functions.len(), &reachable, &ruled_out, &file.path]);
    }
    let maybe_loaded = closure.files.iter().filter(|file| file.state == LoadState::MaybeLoaded).count();
    let maybe_loaded = counted(maybe_loaded, "file");
    text += &format!("\n{loaded}{maybe_loaded} may be loaded besides; --format json lists each with its reason.\n");

    if let Some(gap) = closure.analysis_gap() {
        text += &format!("Nothing is ruled out: {}\n", plain(&gap.detail));
    }
    for door in &closure.open_doors {
        text += &format!("Open door: {}\n", plain(door));
    }
    text + &format!("\nNext: proofline reach {} --sink FUNCTION\n", plain(&shlex::try_quote(image).unwrap_or_default()))
}
