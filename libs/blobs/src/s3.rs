//! Objects in an S3 bucket.

use crate::{Durability, Listed, Objects};
use bytes::{Buf, Bytes};
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig, path::Path};
use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;
use tokio::runtime::Runtime;

const PART_BYTES: u64 = 16 << 20;

#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct S3Settings {
    /// `s3://bucket/prefix`.
    pub url: String,
    /// `object_store` keys such as `endpoint` and `region`. They override the `AWS_*` variables.
    #[serde(default)]
    pub options: BTreeMap<String, String>,
}

pub struct S3 {
    url: String,
    store: AmazonS3,
    prefix: String,
    runtime: Arc<Runtime>,
}

fn if_found<T>(result: object_store::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some).map_err(io::Error::other),
    }
}

impl S3 {
    pub fn connect(settings: &S3Settings) -> io::Result<Self> {
        let location = settings.url.strip_prefix("s3://").ok_or(io::Error::other("expected s3://BUCKET[/PREFIX]"))?;
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        proofline_tls::install_provider();
        // A longer outage is the runner's to wait out, without holding up a partition.
        let retry = RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(10), ..Default::default() };
        let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry);
        // The default of 30 seconds would cut off the download of a large layer.
        builder = builder.with_config("timeout".parse().map_err(io::Error::other)?, "1h");
        for (key, value) in &settings.options {
            builder = builder.with_config(key.parse().map_err(io::Error::other)?, value);
        }
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        Ok(Self {
            url: settings.url.clone(),
            store: builder.build().map_err(io::Error::other)?,
            prefix: prefix.to_owned(),
            runtime: Arc::new(runtime),
        })
    }

    fn path(&self, key: &str) -> Path {
        Path::from(format!("{}/{key}", self.prefix))
    }

    fn listed(&self, meta: ObjectMeta) -> Listed {
        let parts: Vec<_> = meta.location.parts().skip(self.path("").parts().count()).collect();
        let key = parts.iter().map(AsRef::as_ref).collect::<Vec<&str>>().join("/");
        Listed { key, size: meta.size, stored_at: meta.last_modified.into() }
    }
}

impl Objects for S3 {
    fn describe(&self) -> String {
        self.url.clone()
    }

    fn write(&self, key: &str, content: &mut dyn Read, _: Durability) -> io::Result<()> {
        let mut next_part = || {
            let mut part = Vec::new();
            content.take(PART_BYTES).read_to_end(&mut part).map(|_| part)
        };
        let mut part = next_part()?;
        self.runtime.block_on(async {
            if (part.len() as u64) < PART_BYTES {
                return self.store.put(&self.path(key), part.into()).await.map(drop).map_err(io::Error::other);
            }
            let mut upload = self.store.put_multipart(&self.path(key)).await?;
            let sent = async {
                while !part.is_empty() {
                    upload.put_part(part.into()).await?;
                    part = next_part()?;
                }
                upload.complete().await.map(drop).map_err(io::Error::other)
            };
            let sent = sent.await;
            if sent.is_err() {
                // The first error is the one to report.
                let _ = upload.abort().await;
            }
            sent
        })
    }

    fn open(&self, key: &str) -> io::Result<Option<Box<dyn Read + Send>>> {
        let object = if_found(self.runtime.block_on(self.store.get(&self.path(key))))?;
        let _entered = self.runtime.enter();
        let download = |chunks| Box::new(Download { chunks, chunk: Bytes::new(), runtime: self.runtime.clone() }) as _;
        Ok(object.map(|object| download(object.into_stream())))
    }

    fn stat(&self, key: &str) -> io::Result<Option<Listed>> {
        Ok(if_found(self.runtime.block_on(self.store.head(&self.path(key))))?.map(|meta| self.listed(meta)))
    }

    fn list(&self, directory: &str) -> io::Result<Vec<Listed>> {
        let listing =
            async { self.store.list(Some(&self.path(directory))).map_ok(|meta| self.listed(meta)).try_collect().await };
        self.runtime.block_on(listing).map_err(io::Error::other)
    }

    fn delete(&self, key: &str) -> io::Result<()> {
        if_found(self.runtime.block_on(async { self.store.delete(&self.path(key)).await })).map(drop)
    }

    fn is_local(&self) -> bool {
        false
    }
}

struct Download {
    chunks: BoxStream<'static, object_store::Result<Bytes>>,
    chunk: Bytes,
    runtime: Arc<Runtime>,
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            match self.runtime.block_on(self.chunks.next()) {
                Some(chunk) => self.chunk = chunk.map_err(io::Error::other)?,
                None => return Ok(0),
            }
        }
        (&mut self.chunk).reader().read(buffer)
    }
}
