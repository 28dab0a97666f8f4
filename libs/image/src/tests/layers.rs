use super::shell;
use crate::testing::{Fixture, Layer, gzip};
use crate::{LayerStore, limits};
use proofline_schemas::Digest;
use proofline_schemas::events::LayerRef;
use proofline_schemas::layer::EntryKind;
use std::os::unix::fs::FileExt;

/// The path and bytes of each regular file, or the error.
fn files(layer: &[u8]) -> Result<Vec<(String, Vec<u8>)>, String> {
    let mut fixture = Fixture::default();
    let image = fixture.image(&[layer]);
    let (unpacked, content) = fixture.store.unpack(&image.layers[0]).map_err(|error| error.to_string())?;
    let read = |entry: proofline_schemas::layer::Entry| {
        let EntryKind::File(file) = entry.kind else { return None };
        let bytes = content.read(&file, u64::MAX).unwrap();
        assert_eq!(Digest::of(&bytes), file.sha256);
        Some((entry.path.into(), bytes))
    };
    Ok(unpacked.entries.into_iter().filter_map(read).collect())
}

fn sample() -> Vec<u8> {
    let large: Vec<_> = (0..700_000u32).map(|index| (index % 251) as u8).collect();
    Layer::default().file("a", "one").file("empty", "").file("big", large).file(&"long/".repeat(40)[..199], "x").tar()
}

#[test]
fn every_compression_gives_the_same_files() {
    let tar = sample();
    let (head, tail) = tar.split_at(1000);
    let zstd = |bytes| zstd::encode_all(bytes, 1).unwrap();
    let skippable = vec![0x50, 0x2a, 0x4d, 0x18, 1, 0, 0, 0, 9];
    let expected = files(&tar).unwrap();
    assert_eq!(expected.iter().map(|(_, bytes)| bytes.len()).collect::<Vec<_>>(), [3, 0, 700_000, 1]);
    for layer in [gzip(&tar), [gzip(head), gzip(tail)].concat(), [skippable, zstd(head), zstd(tail)].concat()] {
        assert_eq!(files(&layer).unwrap(), expected);
    }
}

#[test]
fn a_confirmed_layer_is_hashed_again_once_its_file_is_touched() {
    let mut fixture = Fixture::default();
    let layer = fixture.image(&[&sample()]).layers.remove(0);
    std::thread::sleep(std::time::Duration::from_millis(2100));
    fixture.store.confirm(&layer).unwrap();
    let misnamed = LayerRef { digest: Digest::of(b"another"), ..layer.clone() };
    assert!(fixture.store.confirm(&misnamed).unwrap_err().to_string().contains("does not match its digest"));

    // The same file, size and modification time.
    let file = std::fs::File::options().write(true).open(&layer.location).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"?", 0).unwrap();
    file.set_modified(modified).unwrap();
    for wait in [0, 2100] {
        std::thread::sleep(std::time::Duration::from_millis(wait));
        assert!(fixture.store.confirm(&layer).unwrap_err().to_string().contains("does not match its digest"));
    }
}

#[test]
fn gnu_tar_s_names_and_sparse_files_are_read_in_every_format() {
    let directory = tempfile::tempdir().unwrap();
    shell(
        directory.path(),
        r"mkdir r; printf end | dd of=r/holes bs=1 seek=900000 status=none; truncate -s 2M r/holes; echo x > r/$(printf 'caf\351')",
    );
    let holes = std::fs::read(directory.path().join("r/holes")).unwrap();
    for options in ["--format=gnu", "--posix --sparse-version=0.0", "--posix --sparse-version=0.1", "--posix"] {
        shell(directory.path(), &format!("tar -C r --sort=name -S {options} -cf layer.tar ."));
        let layer = std::fs::read(directory.path().join("layer.tar")).unwrap();
        assert!(layer.len() < 100_000);
        let expected = [("/caf\u{fffd}e9".to_owned(), b"x\n".to_vec()), ("/holes".to_owned(), holes.clone())];
        assert!(files(&layer).unwrap() == expected, "{options}");
    }
}

#[test]
fn a_huge_sparse_file_is_noted_and_the_rest_is_read() {
    let mut fixture = Fixture::default();
    shell(fixture.directory.path(), "truncate -s 300G lastlog; echo x > other; tar -Scf layer.tar lastlog other");
    let image = fixture.image(&[&std::fs::read(fixture.directory.path().join("layer.tar")).unwrap()]);
    let (unpacked, _) = fixture.store.unpack(&image.layers[0]).unwrap();
    assert_eq!(unpacked.entries.len(), 2);
    assert!(matches!(unpacked.unread[..], [(0, _)]));
}

#[test]
fn a_layer_that_was_cut_before_it_was_hashed_is_damaged() {
    let tar = sample();
    let packed = gzip(&sample());
    for layer in [&tar[..5000], &packed[..packed.len() / 2], &gzip(&[7; 2000])] {
        assert!(files(layer).unwrap_err().contains("is damaged"));
    }
}

#[test]
fn a_changed_byte_is_a_wrong_digest_and_leaves_nothing_in_the_cache() {
    for mut layer in [sample(), gzip(&sample())] {
        let mut fixture = Fixture::default();
        let image = fixture.image(&[&layer]);
        layer[3000] ^= 1;
        std::fs::write(fixture.layout.blob_path(image.layers[0].digest), &layer).unwrap();
        let store: &LayerStore = &fixture.store;
        for error in [store.unpack(&image.layers[0]).err(), store.confirm(&image.layers[0]).err()] {
            assert!(error.unwrap().to_string().ends_with(&format!("its content hashes to {}", Digest::of(&layer))));
        }
        assert_eq!(std::fs::read_dir(fixture.directory.path().join("data/cache")).unwrap().count(), 0);
    }
}

#[test]
fn a_limit_is_named_when_it_is_passed() {
    let named = |length| files(&Layer::default().file(&"n".repeat(length), "").gzip());
    assert!(named(limits::PATH_BYTES).is_ok());
    assert!(named(limits::PATH_BYTES + 1).unwrap_err().contains("path length limit"));
    assert!(named(limits::MEMBER_HEADER_BYTES as usize + 1).unwrap_err().contains("headers are over the limit"));

    let mut bomb = tar::Header::new_gnu();
    bomb.set_path("zeros").unwrap();
    bomb.set_size(limits::EXPANSION_GRACE_BYTES + 1);
    bomb.set_cksum();
    assert!(files(&gzip(bomb.as_bytes())).unwrap_err().contains("expansion limit"));
}

#[test]
fn evicted_content_is_rebuilt_from_the_layer() {
    let mut fixture = Fixture::default();
    let image = fixture.image(&[&Layer::default().file("a", "one").gzip()]);
    let cache = fixture.directory.path().join("tiny");
    let store = LayerStore::new(fixture.store.blobs().clone(), &cache, 0);
    let (unpacked, _) = store.unpack(&image.layers[0]).unwrap();
    let EntryKind::File(file) = unpacked.entries[0].kind else { panic!("not a file") };
    assert_eq!(std::fs::read_dir(&cache).unwrap().count(), 0);
    assert_eq!(store.content(&image.layers[0], [&file]).unwrap().read(&file, 9).unwrap(), b"one");
}

#[test]
fn damaged_content_is_rebuilt_from_the_layer() {
    let mut fixture = Fixture::default();
    let image = fixture.image(&[&Layer::default().file("a", "one").gzip()]);
    let cache = fixture.directory.path().join("cache");
    let store = || LayerStore::new(fixture.store.blobs().clone(), &cache, u64::MAX);
    let (unpacked, _) = store().unpack(&image.layers[0]).unwrap();
    let EntryKind::File(file) = unpacked.entries[0].kind else { panic!("not a file") };
    for damaged in ["0ne", "on"] {
        std::fs::write(std::fs::read_dir(&cache).unwrap().next().unwrap().unwrap().path(), damaged).unwrap();
        assert_eq!(store().content(&image.layers[0], [&file]).unwrap().read(&file, 9).unwrap(), b"one");
    }
}
