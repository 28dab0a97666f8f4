//! Bounds on an image, well above real use. Past one, the scan is refused with its name.

/// A manifest, an index or a config.
pub const MANIFEST_BYTES: u64 = 16 << 20;
pub const SBOM_BYTES: u64 = 256 << 20;
pub const INDEX_DEPTH: usize = 8;
pub const LAYERS: usize = 1000;
/// One layer, as it is kept and inflated.
pub const LAYER_BYTES: u64 = 64 << 30;
/// Inflated size to compressed size, once a layer is past [`EXPANSION_GRACE_BYTES`].
pub const EXPANSION_RATIO: u64 = 200;
pub const EXPANSION_GRACE_BYTES: u64 = 2 << 30;
pub const ENTRIES_PER_LAYER: usize = 5_000_000;
/// A layer that occurs twice counts twice.
pub const ENTRIES_PER_IMAGE: usize = 10_000_000;
/// With those that a path only implies: one entry can stand for two thousand.
pub const DIRECTORIES_PER_IMAGE: usize = 2_000_000;
pub const PATH_BYTES: usize = 4096;
/// All the paths and link targets of a layer.
pub const NAME_BYTES_PER_LAYER: usize = 512 << 20;
/// All the headers of one tar member: long names, PAX records and sparse maps.
pub const MEMBER_HEADER_BYTES: u64 = 4 << 20;
/// A sparse file that is larger is listed under coverage and not read.
pub const SPARSE_FILE_BYTES: u64 = 1 << 30;
/// As in Linux.
pub const SYMLINK_HOPS: u32 = 40;
