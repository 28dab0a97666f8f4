//! First byte: 0 a published feed (OSV, CVE 5, EPSS, KEV; plain, gzip or zip), 1 VEX, 2 a stored feed, 3 its tables inflated.
#![no_main]

use proofline_advisories::{Feeds, Purl, Source, changes, import};
use proofline_schemas::BlobHash;
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::inventory::{Distribution, Ecosystem, Package};
use proofline_text::decode_text;

/// `seed.py` puts the same between tables.
const SEPARATOR: u8 = 0xfe;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((kind, bytes)) = input.split_first() else { return };
    match kind % 4 {
        0 => {
            for imported in import(&proofline_fuzz::on_disk(bytes), &|_, _| {}).unwrap_or_default() {
                // What was just imported is never damaged.
                consult(imported.bytes).unwrap();
            }
        }
        1 => vex(bytes),
        2 => drop(consult(bytes.to_vec())),
        _ => drop(consult(stored_form(bytes))),
    }
});

fn vex(bytes: &[u8]) {
    let Ok(text) = decode_text(bytes) else { return };
    let Ok(mut statements) = proofline_vex::read(&text) else { return };
    proofline_vex::pin_to_image(&mut statements, "example.com/app:1");
    for target in statements.iter().flat_map(|statement| &statement.targets) {
        drop(Purl::parse_lenient(&target.component));
    }
    proofline_proof::canonical::to_vec(&statements);
}

/// One block for each table, since a change to compressed bytes seldom gets past the decompressor.
fn stored_form(tables: &[u8]) -> Vec<u8> {
    let mut tables = tables.splitn(5, |&byte| byte == SEPARATOR);
    let mut body = Vec::new();
    let index: [_; 5] = std::array::from_fn(|_| {
        let plain = tables.next().unwrap_or_default();
        let stored = zstd::bulk::compress(plain, 1).unwrap();
        body.extend(&stored);
        vec![("", stored.len(), plain.len())]
    });
    let header = postcard::to_allocvec(&(vec![("Debian:12", 1u8)], index)).unwrap();
    [&b"proofline-feed\n\x01"[..], &header, &body].concat()
}

/// Matches the first packages that the source names.
fn consult(bytes: Vec<u8>) -> Result<(), proofline_advisories::FeedError> {
    let meta = FeedSource { name: "osv/Debian".into(), as_of: Default::default(), records: 1, blob: BlobHash([0; 32]) };
    let source = Source::open(meta, bytes.into())?;
    let named = changes(None, &source)?;
    let feeds = Feeds::new(vec![source.into()]);
    for id in named.vulnerability_ids.iter().take(4) {
        let _ = feeds.epss(id);
        let _ = feeds.in_kev(id);
    }
    for (release, name) in named.package_keys.iter().take(4).filter_map(|key| key.split_once('/')) {
        let mut parts = release.split(':');
        let id =
            parts.next().unwrap_or_default().to_lowercase().replace("rocky linux", "rocky").replace("red hat", "rhel");
        let version =
            parts.find(|part| part.contains(char::is_numeric)).map(|part| part.trim_start_matches('v').into());
        let distribution = Distribution { id, version, codename: None, name: None };
        let (group, name) = match name.split_once(':') {
            Some((group, name)) => (Some(group), name),
            None => (None, name),
        };
        for &ecosystem in Ecosystem::ALL.iter() {
            for version in ["0.1", "2.14.1-3"] {
                let package = Package { group: group.map(Into::into), ..Package::new(ecosystem, name, version) };
                proofline_proof::canonical::to_vec(&feeds.check(Some(&distribution), &package)?.vulnerabilities);
            }
        }
    }
    Ok(())
}
