//! Times the import of Debian's feed against `unzip -t`, and matching the packages of a dpkg database.
//!
//! `cargo bench -p proofline-advisories --features shared-data -- [ADMIN_DIR]`

use proofline_advisories::{Feeds, Source, import};
use proofline_schemas::inventory::{Distribution, Ecosystem, Package};
use std::error::Error;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

type Outcome<T> = Result<T, Box<dyn Error>>;

fn median<T>(runs: usize, mut work: impl FnMut() -> Outcome<T>) -> Outcome<(Duration, T)> {
    let mut timed = Vec::new();
    for _ in 0..runs {
        let start = Instant::now();
        let value = work()?;
        timed.push((start.elapsed(), value));
    }
    timed.sort_by_key(|(time, _)| *time);
    Ok(timed.swap_remove(runs / 2))
}

fn run(command: &mut Command) -> Outcome<String> {
    let output = command.output()?;
    if output.status.success() {
        Ok(String::from_utf8(output.stdout)?)
    } else {
        Err(format!("{command:?} failed").into())
    }
}

fn main() -> Outcome<()> {
    let data = PathBuf::from(std::env::var("PROOFLINE_SHARED")?).join("data/feeds");
    let zip = data.join("osv/Debian/all.zip");
    let (floor, _) = median(3, || run(Command::new("unzip").arg("-tq").arg(&zip)))?;
    let (time, mut imported) = median(3, || Ok(import(&zip, &|_, _| {})?))?;
    let ratio = time.div_duration_f64(floor);
    let size = imported[0].bytes.len();
    println!("import: {time:.2?}, {ratio:.2} times unzip -t ({floor:.2?}); {size} bytes stored");

    for path in ["epss/epss_scores-2025-04-22.csv.gz", "kev/known_exploited_vulnerabilities-2025.08.25.json"] {
        imported.extend(import(&data.join(path), &|_, _| {})?);
    }
    let blobs: Vec<_> = imported.into_iter().map(|it| (it.describe(), bytes::Bytes::from(it.bytes))).collect();
    let admin_dir = std::env::args().skip(1).find(|it| !it.starts_with('-')).unwrap_or("/var/lib/dpkg".into());
    let format = "--showformat=${source:Package} ${source:Version}\n";
    let listing = run(Command::new("dpkg-query").args(["--admindir", &admin_dir, "--show", format]))?;
    let sources = listing.lines().filter_map(|line| line.split_once(' '));
    let packages: Vec<_> = sources.map(|(name, version)| Package::new(Ecosystem::Deb, name, version)).collect();
    let debian = Distribution { id: "debian".into(), version: Some("12".into()), ..Distribution::default() };

    let open = || -> Outcome<_> {
        let sources = blobs.iter().map(|(meta, bytes)| Ok(Source::open(meta.clone(), bytes.clone())?.into()));
        Ok(Feeds::new(sources.collect::<Outcome<_>>()?))
    };
    let count = |feeds: &Feeds| -> Outcome<usize> {
        packages.iter().map(|package| Ok(feeds.vulnerabilities(Some(&debian), package)?.len())).sum()
    };
    let (opening, feeds) = median(51, open)?;
    let (cold, findings) = median(51, || count(&open()?))?;
    let (warm, _) = median(51, || count(&feeds))?;
    println!("{} packages, {findings} findings", packages.len());
    println!("open: {opening:.2?}; open and match: {cold:.2?}; match again: {warm:.2?}");
    Ok(())
}
