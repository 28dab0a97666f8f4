//! `backup`: a data directory as it was at one moment. The log is copied first, so every blob that it names is there.

use crate::Exit;
use crate::output::{Output, plain};
use crate::site::Site;
use anyhow::{Context, Result, ensure};
use indicatif::HumanBytes;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

/// These are copied apart, or come back by themselves.
const LEFT_OUT: [&str; 6] = ["log", "cache", "mirror", "state", "notify", "blobs/memo"];

#[derive(clap::Args)]
pub struct Backup {
    /// A directory that does not exist yet. To restore, use it as --data
    directory: PathBuf,
    /// An earlier backup on the same file system, to share unchanged blobs with
    #[arg(long, value_name = "DIR")]
    link: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

impl Backup {
    pub fn run(self, site: &Site) -> Result<Exit> {
        ensure!(
            site.cluster.is_none(),
            "on Kafka the topics and the blob store are the data; docs/retention.md says how to copy them"
        );
        let (target, shown) = (std::path::absolute(&self.directory)?, self.directory.display());
        ensure!(!target.exists(), "{shown} exists already; name a new directory");
        let parent = target.parent().and_then(|parent| parent.canonicalize().ok());
        let parent = parent.with_context(|| format!("the directory that would hold {shown} does not exist"))?;
        ensure!(!parent.starts_with(&site.data), "{shown} is inside the data directory");
        let _no_collection = super::gc::lock(site)?;

        // It gets its name only when it is whole.
        let partial = tempfile::Builder::new().prefix(".partial-backup-").tempdir_in(&parent)?;
        let copy = partial.path().join("data");
        fs::DirBuilder::new().mode(0o700).create(&copy)?;
        site.embedded().checkpoint(&copy.join("log"))?;
        let bytes = self.copy(&site.data, &copy, Path::new("")).with_context(|| format!("cannot write {shown}"))?;
        fs::rename(&copy, &target).and_then(|()| File::open(&parent)?.sync_all())?;

        let elsewhere = if site.config.s3.is_some() { " Its blobs stay on S3." } else { "" };
        let summary = || {
            format!("Copied the log and {} of files to {}.{elsewhere}\n", HumanBytes(bytes), plain(&shown.to_string()))
        };
        self.output.print(&serde_json::json!({"directory": target, "bytes": bytes}), summary).map(|()| Exit::Done)
    }

    /// Returns the bytes that were copied.
    fn copy(&self, from: &Path, to: &Path, within: &Path) -> io::Result<u64> {
        let mut bytes = 0;
        for entry in fs::read_dir(from.join(within))? {
            let name = entry?.file_name();
            let path = within.join(&name);
            let (source, target) = (from.join(&path), to.join(&path));
            let earlier = self.link.as_ref().filter(|_| path.starts_with("blobs")).map(|link| link.join(&path));
            if name.as_encoded_bytes().starts_with(b".") || LEFT_OUT.iter().any(|other| path == Path::new(other)) {
                continue;
            } else if source.is_dir() {
                fs::create_dir(&target)?;
                bytes += self.copy(from, to, &path)?;
            } else if source.is_file() && earlier.is_none_or(|earlier| fs::hard_link(earlier, &target).is_err()) {
                bytes += fs::copy(source, &target)?;
                File::open(target)?.sync_all()?;
            }
        }
        File::open(to.join(within))?.sync_all().map(|()| bytes)
    }
}
