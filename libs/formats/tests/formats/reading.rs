use crate::sample::report;
use proofline_formats::*;
use proofline_schemas::inventory::Package;

#[test]
fn what_is_written_reads_back_in_any_text_encoding() {
    let report = report(22, "1.0+x");
    for bytes in [cyclonedx(&report, Encoding::Json), spdx2(&report), spdx3(&report)] {
        let read = read_sbom(&bytes).unwrap();
        assert_eq!((&read.distribution, read.packages.len()), (&report.distribution, 22));
        for (declared, component) in read.packages.iter().zip(&report.components) {
            assert_eq!(
                Package { licenses: component.package.licenses.clone(), ..declared.package.clone() },
                component.package
            );
            assert_eq!((&declared.purl, declared.layer), (&component.purl, Some(component.layer)));
            assert_eq!(
                declared.depends_on.iter().map(|&index| report.components[index].id.clone()).collect::<Vec<_>>(),
                component.depends_on
            );
        }
        let saved = format!("\u{feff}{}", String::from_utf8(bytes).unwrap().replace('\n', "\r\n"));
        assert_eq!(
            read_sbom(&saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap().packages,
            read.packages
        );
    }
}

#[test]
fn each_unreadable_document_gets_its_reason() {
    let protobuf = cyclonedx(&report(1, "1"), Encoding::Protobuf);
    let cases: [(&[u8], _); 7] = [
        (b"", "empty"),
        (b" <bom/>", "XML"),
        (b"SPDXVersion: SPDX-2.3", "tag-value"),
        (&protobuf, "Protobuf"),
        (b"{", "line 1"),
        (b"[]", "neither"),
        (br#"{"bomFormat": "CycloneDX", "components": 1}"#, "not a list"),
    ];
    for (bytes, reason) in cases {
        assert!(read_sbom(bytes).unwrap_err().to_string().contains(reason), "{reason}");
    }
}

/// The purls are counted in the text, less those of the image itself.
#[cfg(feature = "shared-data")]
#[test]
fn every_public_sbom_gives_all_its_purls_and_its_source_packages() {
    let root = std::path::Path::new(&std::env::var("PROOFLINE_SHARED").unwrap()).join("data/sboms");
    let files: Vec<_> = root
        .read_dir()
        .unwrap()
        .flat_map(|kind| kind.unwrap().path().read_dir().unwrap())
        .map(|file| file.unwrap().path())
        .collect();
    assert_eq!(files.len(), 9);
    for file in files {
        let text = std::fs::read_to_string(&file).unwrap();
        let read = read_sbom(text.as_bytes()).unwrap();
        let packed = text.replace(' ', "");
        let count = |start: &str| {
            ["purl", "referenceLocator", "software_packageUrl"]
                .iter()
                .map(|key| packed.matches(&format!("\"{key}\":\"{start}")).count())
                .sum::<usize>()
        };
        println!("{file:?}: {} packages on {:?}", read.packages.len(), read.distribution);
        assert_eq!(
            read.packages.iter().filter(|declared| declared.purl.is_some()).count(),
            count("pkg:") - count("pkg:oci"),
            "{file:?}"
        );
        let libc = read.packages.iter().find(|declared| declared.package.name == "libc6");
        if let Some(libc) = libc
            && text.contains("glibc")
        {
            assert_eq!(libc.package.source_name.as_deref(), Some("glibc"), "{file:?}");
            assert_eq!(libc.package.source_version, None, "{file:?}");
            assert_eq!(read.distribution.as_ref().unwrap().id, "debian", "{file:?}");
        }
    }
}
