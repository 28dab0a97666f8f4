//! `entropy`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::{Format, Output};
use crate::render::Table;
use crate::terminal::note;
use anyhow::Result;
use console::Style;
use proofline_api::MissingFeeds;
use proofline_api::scans::ScanRequest;
use proofline_proof::canonical;
use proofline_schemas::Score;
use proofline_schemas::entropy::{EntropySummary, FileEntropy};
use proofline_service::entropy::{self, RankedFiles};
use proofline_service::{Instance, scan};
use proofline_text::plain;
use serde::Serialize;

const TOP_IN_A_TABLE: usize = 10;
const LEGEND: &str = "\nThe strip runs from a file's start to its end. █ is a window of 7.2 bits or more.\n";
/// By whole bits of entropy, below those that are coloured as high.
const LOW_BARS: [char; 7] = ['▁', '▁', '▂', '▂', '▃', '▄', '▅'];

/// Measure the opaque bytes of a file or an image
#[derive(clap::Parser)]
pub struct Entropy {
    /// A file, or an image as `scan` takes it
    #[arg(value_name = "FILE|IMAGE")]
    target: String,
    /// How many of an image's files to show [default: 10 in a table, all in JSON]
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Exit 1 if an image's entropy penalty, or a file's opaque ratio, is above this
    #[arg(long, value_name = "X")]
    threshold: Option<Score>,
    /// Print an image's layer summary in place of its files
    #[arg(long)]
    summary: bool,
    #[arg(long)]
    platform: Option<String>,
    #[command(flatten)]
    output: Output,
}

impl Command for Entropy {
    fn run(self, context: &Context) -> Result<Exit> {
        let instance = context.instance()?;
        if entropy::is_plain_file(instance, &self.target, self.platform.as_deref()) {
            self.measure_file()
        } else {
            self.measure_image(instance)
        }
    }
}

impl Entropy {
    fn measure_file(&self) -> Result<Exit> {
        let report = entropy::of_file(&self.target)?;
        let file = &report.files[0];
        self.print(&report, || render_parts(file, self.top.unwrap_or(TOP_IN_A_TABLE)))?;
        Ok(self.gate("the opaque ratio", file.opaque_ratio))
    }

    fn measure_image(&self, instance: &Instance) -> Result<Exit> {
        let request = ScanRequest { platform: self.platform.clone(), ..ScanRequest::of(&self.target) };
        let revision = scan::scan(instance, &request, MissingFeeds::Leave)?;
        let RankedFiles { summary, report } = entropy::ranked_files(&revision, self.top.unwrap_or(usize::MAX))?;
        if self.summary {
            self.print(&summary, || render_image(&summary, &[]))?;
        } else {
            let opaque = report.files.iter().filter(|file| file.opaque_bytes > 0);
            let shown: Vec<_> = opaque.take(self.top.unwrap_or(TOP_IN_A_TABLE)).collect();
            self.print(&report, || render_image(&summary, &shown))?;
        }
        Ok(self.gate("the entropy penalty", summary.entropy_penalty))
    }

    /// The JSON is canonical, as it is in a bundle.
    fn print(&self, document: &impl Serialize, table: impl FnOnce() -> String) -> Result<()> {
        match self.output.format {
            Format::Json => self.output.destination.write(&canonical::to_vec(document)),
            Format::Table => self.output.destination.write_text(table),
        }
    }

    fn gate(&self, name: &str, figure: Score) -> Exit {
        match self.threshold {
            Some(threshold) if figure > threshold => {
                note("The gate failed:", &format!("{name} is {figure}, above {threshold}"));
                Exit::Failed
            }
            _ => Exit::Done,
        }
    }
}

fn render_parts(file: &FileEntropy, top: usize) -> String {
    let mut parts = Table::new(["PART", "OFFSET", "SIZE", "OPAQUE WINDOWS", "UNEXPLAINED"]);
    for section in file.sections.iter().filter(|section| section.raw_opaque_bytes > 0) {
        let offset = format!("{:#x}", section.offset);
        parts.row([&section.name, &offset, &section.size, &section.raw_opaque_bytes, &section.opaque_bytes]);
    }
    for part in file.explained.iter().take(top) {
        let offset = format!("{:#x}", part.offset);
        parts.row([&format!("decodes as {}", part.reason), &offset, &part.length, &part.bytes, &0]);
    }
    parts.row([&"the whole file", &"0x0", &file.size, &file.raw_opaque_bytes, &file.opaque_bytes]);
    format!("{}\n{parts}{LEGEND}", render_file(file))
}

fn render_image(summary: &EntropySummary, files: &[&FileEntropy]) -> String {
    let mut layers = Table::new(["LAYER", "BYTES", "OPAQUE", "INDICATORS"]);
    for layer in &summary.layers {
        let digest = &layer.digest.hex()[..12];
        layers.row([&digest, &layer.total_bytes, &percent(layer.opaque_ratio), &layer.indicators.join(", ")]);
    }
    let opaque = percent(summary.image_opaque_ratio);
    let files: String = files.iter().map(|file| render_file(file)).collect();
    format!("{opaque} of the image is opaque; its penalty is {}.\n\n{layers}\n{files}{LEGEND}", summary.entropy_penalty)
}

fn render_file(file: &FileEntropy) -> String {
    let strip: String = file.profile.iter().map(|&tenths| bar(tenths)).collect();
    let flags = plain(&file.flags.join(", "));
    let opaque = percent(file.opaque_ratio);
    format!("{}  {opaque} opaque ({} bytes)  {flags}\n  {strip}\n", plain(&file.path), file.opaque_bytes)
}

/// For a window with this many tenths of a bit of entropy in each byte.
fn bar(tenths: u8) -> String {
    let styled = match tenths {
        72.. => Style::new().red().apply_to('█'),
        65.. => Style::new().yellow().apply_to('▆'),
        _ => Style::new().green().apply_to(LOW_BARS[usize::from(tenths / 10)]),
    };
    styled.to_string()
}

fn percent(ratio: Score) -> String {
    format!("{:.2}%", ratio.scaled(100, 1))
}
