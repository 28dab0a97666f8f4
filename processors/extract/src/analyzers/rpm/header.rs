//! One package's header: an index of tags, then their values.

use crate::analyzers::byte_order::ByteOrder::Big;
use proofline_schemas::inventory::{Ecosystem, Package};
use proofline_schemas::layer::InstalledPackage;
use proofline_schemas::name_from_bytes;

const NAME: usize = 1000;
const VERSION: usize = 1001;
const RELEASE: usize = 1002;
const EPOCH: usize = 1003;
const LICENSE: usize = 1014;
const ARCHITECTURE: usize = 1022;
const SOURCE_RPM: usize = 1044;
const PROVIDES: usize = 1047;
const REQUIRES: usize = 1049;
const DIRECTORY_INDEXES: usize = 1116;
const BASE_NAMES: usize = 1117;
const DIRECTORY_NAMES: usize = 1118;
const MODULARITY_LABEL: usize = 5096;

/// All of one package's paths. Directories are stored once, so a small header could stand for far more.
const MAX_PATH_BYTES: usize = 64 << 20;
const INDEX_ENTRY_BYTES: usize = 16;

struct Header<'a> {
    index: &'a [u8],
    values: &'a [u8],
}

/// The values of one tag.
#[derive(Default)]
struct Values<'a> {
    /// Everything from the first value to the end of the header.
    bytes: &'a [u8],
    count: usize,
}

impl<'a> Header<'a> {
    fn values(&self, tag: usize) -> Option<Values<'a>> {
        let entry = self.index.chunks_exact(INDEX_ENTRY_BYTES).find(|entry| Big.size(entry, 0, 4) == Some(tag))?;
        let offset = Big.size(entry, 8, 4)?;
        let count = Big.size(entry, 12, 4)?;
        Some(Values { bytes: self.values.get(offset..)?, count })
    }

    fn strings(&self, tag: usize) -> impl Iterator<Item = String> {
        let Values { bytes, count } = self.values(tag).unwrap_or_default();
        bytes
            .split(|&byte| byte == 0)
            .take(count)
            .filter(move |text| !text.is_empty() || tag == BASE_NAMES)
            .map(name_from_bytes)
    }

    fn numbers(&self, tag: usize) -> impl Iterator<Item = usize> {
        let Values { bytes, count } = self.values(tag).unwrap_or_default();
        bytes.chunks_exact(4).take(count).filter_map(|number| Big.size(number, 0, 4))
    }
}

pub fn read(blob: &[u8]) -> Option<InstalledPackage> {
    let entry_count = Big.size(blob, 0, 4)?;
    let value_bytes = Big.size(blob, 4, 4)?;
    let (index, values) = blob.get(8..)?.split_at_checked(entry_count.checked_mul(INDEX_ENTRY_BYTES)?)?;
    let header = Header { index, values: values.get(..value_bytes)? };
    let text = |tag| header.strings(tag).next();
    let version = format!("{}-{}", text(VERSION)?, text(RELEASE)?);
    let epoch = header.numbers(EPOCH).next();
    let mut package =
        package(&text(NAME)?, epoch, &version, text(ARCHITECTURE).as_deref(), text(SOURCE_RPM).as_deref());
    package.licenses = text(LICENSE).into_iter().collect();
    package.module_stream = text(MODULARITY_LABEL);

    let directories = header.strings(DIRECTORY_NAMES).collect::<Vec<_>>();
    let mut files = Vec::new();
    let mut bytes_left = MAX_PATH_BYTES;
    for (name, directory) in header.strings(BASE_NAMES).zip(header.numbers(DIRECTORY_INDEXES)) {
        if name.is_empty() {
            continue;
        }
        let path = format!("{}{name}", directories.get(directory)?);
        bytes_left = bytes_left.checked_sub(path.len())?;
        files.push(path);
    }
    let requires = header.strings(REQUIRES).filter(|name| !name.starts_with("rpmlib(")).collect();
    Some(InstalledPackage { files, requires, provides: header.strings(PROVIDES).collect(), ..package.into() })
}

/// `source` is a file name such as `openssl-1.1.1k-15.el8.src.rpm`.
pub fn package(
    name: &str,
    epoch: Option<usize>,
    version: &str,
    architecture: Option<&str>,
    source: Option<&str>,
) -> Package {
    let full = match epoch {
        Some(epoch) if epoch > 0 => format!("{epoch}:{version}"),
        _ => version.to_owned(),
    };
    let mut package =
        Package { architecture: architecture.map(Into::into), ..Package::new(Ecosystem::Rpm, name, full) };
    if let Some((source_name, source_version)) = source.and_then(proofline_advisories::split_source_rpm) {
        if source_name != name {
            package.source_name = Some(source_name.into());
        }
        if source_version != version {
            package.source_version = Some(source_version.into());
        }
    }
    package
}
