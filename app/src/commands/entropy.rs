//! `entropy`: the opaque bytes of one file, or of an image.

use super::scan::Request;
use crate::Exit;
use crate::output::{self, Format, Output, plain, table::Table};
use crate::revision::Revision;
use crate::site::Site;
use anyhow::{Context, Result};
use console::Style;
use proofline_entropy::{Detail, measure};
use proofline_image::{Image, parse_reference};
use proofline_proof::canonical;
use proofline_schemas::entropy::{EntropyReport, FileEntropy, LayerEntropy, REPORT_SCHEMA};
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::{Digest, Score, Timestamp};
use std::path::Path;

#[derive(clap::Args)]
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

/// `entropy.report.json` for each layer of a scan.
pub fn layer_reports(revision: &Revision, graph: &ImageGraph) -> Result<Vec<EntropyReport>> {
    let (generated_at, image_digest) = (revision.scored.created_at, Some(revision.scored.image_digest));
    let report = |layer: &proofline_schemas::graph::AnalyzedLayer| {
        let LayerEntropy { files, .. } = revision.blobs.get_json(layer.entropy)?;
        Ok(EntropyReport {
            schema: REPORT_SCHEMA.into(),
            generated_at,
            image_digest,
            layer_digest: Some(layer.opacity.digest),
            files,
        })
    };
    graph.layers.iter().map(report).collect()
}

impl Entropy {
    pub fn run(self, site: &Site) -> Result<Exit> {
        // A saved image is a file too.
        let is_image = || {
            parse_reference(&self.target)
                .and_then(|source| Image::open(&source, self.platform.as_deref(), &site.parts.store))
                .is_ok()
        };
        let (name, figure) = match Path::new(&self.target).is_file() && !is_image() {
            true => ("the opaque ratio", self.file()?),
            false => ("the entropy penalty", self.image(site)?),
        };
        let Some(threshold) = self.threshold.filter(|&threshold| figure > threshold) else { return Ok(Exit::Done) };
        output::note("The gate failed:", &format!("{name} is {figure}, above {threshold}"));
        Ok(Exit::Failed)
    }

    fn print(&self, document: &impl serde::Serialize, table: impl FnOnce() -> String) -> Result<()> {
        match self.output.format {
            Format::Json => self.output.destination.write(&canonical::to_vec(document)),
            Format::Table => self.output.print(&(), table),
        }
    }

    fn file(&self) -> Result<Score> {
        let read = || {
            let bytes = std::fs::read(&self.target)?;
            measure(&&bytes[..], Digest::of(&bytes), Detail::All)
        };
        let file = FileEntropy {
            path: self.target.clone(),
            ..read().with_context(|| format!("cannot read {}", self.target))?
        };
        let report = EntropyReport {
            schema: REPORT_SCHEMA.into(),
            generated_at: Timestamp::now(),
            image_digest: None,
            layer_digest: None,
            files: vec![file],
        };
        let file = &report.files[0];
        self.print(&report, || {
            let mut parts = Table::new(["PART", "OFFSET", "SIZE", "OPAQUE WINDOWS", "UNEXPLAINED"]);
            for section in file.sections.iter().filter(|section| section.raw_opaque_bytes > 0) {
                parts.row([
                    &section.name,
                    &format!("{:#x}", section.offset),
                    &section.size,
                    &section.raw_opaque_bytes,
                    &section.opaque_bytes,
                ]);
            }
            for part in file.explained.iter().take(self.top.unwrap_or(10)) {
                parts.row([
                    &format!("decodes as {}", part.reason),
                    &format!("{:#x}", part.offset),
                    &part.length,
                    &part.bytes,
                    &0,
                ]);
            }
            parts.row([&"the whole file", &"0x0", &file.size, &file.raw_opaque_bytes, &file.opaque_bytes]);
            format!("{}\n{parts}{LEGEND}", describe(file))
        })?;
        Ok(file.opaque_ratio)
    }

    fn image(&self, site: &Site) -> Result<Score> {
        let revision =
            Request { image: self.target.clone(), platform: self.platform.clone(), ..Request::default() }.scan(site)?;
        let (summary, graph) = (revision.result()?.entropy, revision.graph()?);
        let mut files: Vec<_> = layer_reports(&revision, &graph)?.into_iter().flat_map(|report| report.files).collect();
        files.sort_by_key(|file| std::cmp::Reverse(file.opaque_bytes));
        files.truncate(self.top.unwrap_or(usize::MAX));
        let (generated_at, image_digest) = (summary.generated_at, Some(summary.image_digest));
        let report =
            EntropyReport { schema: REPORT_SCHEMA.into(), generated_at, image_digest, layer_digest: None, files };
        let table = || {
            let mut layers = Table::new(["LAYER", "BYTES", "OPAQUE", "INDICATORS"]);
            for layer in &summary.layers {
                layers.row([
                    &&layer.digest.hex()[..12],
                    &layer.total_bytes,
                    &percent(layer.opaque_ratio),
                    &layer.indicators.join(", "),
                ]);
            }
            let shown =
                report.files.iter().filter(|file| file.opaque_bytes > 0 && !self.summary).take(self.top.unwrap_or(10));
            let heading = format!(
                "{} of the image is opaque; its penalty is {}",
                percent(summary.image_opaque_ratio),
                summary.entropy_penalty
            );
            format!("{heading}.\n\n{layers}\n{}{LEGEND}", shown.map(describe).collect::<String>())
        };
        if self.summary {
            self.print(&summary, table)?
        } else {
            self.print(&report, table)?
        }
        Ok(summary.entropy_penalty)
    }
}

const LEGEND: &str = "\nThe strip runs from a file's start to its end. █ is a window of 7.2 bits or more.\n";

fn percent(ratio: Score) -> String {
    format!("{:.2}%", ratio.scaled(100, 1))
}

fn describe(file: &FileEntropy) -> String {
    let cell = |&tenths: &u8| {
        let (bar, style) = match tenths {
            72.. => ('█', Style::new().red()),
            65.. => ('▆', Style::new().yellow()),
            _ => (['▁', '▁', '▂', '▂', '▃', '▄', '▅'][usize::from(tenths / 10)], Style::new().green()),
        };
        style.apply_to(bar).to_string()
    };
    let (strip, flags) = (file.profile.iter().map(cell).collect::<String>(), plain(&file.flags.join(", ")));
    format!(
        "{}  {} opaque ({} bytes)  {flags}\n  {strip}\n",
        plain(&file.path),
        percent(file.opaque_ratio),
        file.opaque_bytes
    )
}
