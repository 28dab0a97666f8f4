//! What must hold for any input.

use crate::samples::*;
use proofline_advisories::{Feeds, Purl, Source, changes, cvss, package_key, version};
use proofline_schemas::inventory::{Ecosystem, Package};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

/// Few names and versions, so that records often collide.
fn record() -> impl Strategy<Value = Value> {
    let id = "CVE-2024-000[12]|DSA-[12]|OTHER-[12]";
    (id, "Debian:1[12]", "[ab]", "0 <([0-3]|x)", vec("CVE-2024-000[123]|OTHER-1", 0..3), "(|title)").prop_map(
        |(id, release, name, events, aliases, summary)| {
            advisory(&id, &release, &name, &events).with(json!({"aliases": aliases, "summary": summary}))
        },
    )
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(500) })]

    #[test]
    fn every_result_that_differs_is_selected_by_the_changes(
        kept in vec(record(), 0..5), gone in record(), added in record(), keeps_entries: bool,
    ) {
        let same_entries = json!({"id": gone["id"], "affected": gone["affected"]});
        let added = if keeps_entries { added.with(same_entries) } else { added };
        let old = sources(&[kept.clone(), vec![gone]].concat());
        let new = sources(&[kept, vec![added]].concat());
        let changes = changes(Some(&open(&old[0])), &open(&new[0])).unwrap();
        let old = snapshot(&old);
        let new = snapshot(&new);
        let debian = system("debian", "12");
        let debian = Some(&debian);
        prop_assert!(changes.coverage_changed || old.coverage(debian, Ecosystem::Deb) == new.coverage(debian, Ecosystem::Deb));
        for (name, version) in [("a", "1"), ("a", "2"), ("b", "1"), ("b", "2")] {
            let package = Package::new(Ecosystem::Deb, name, version);
            let before = old.check(debian, &package).unwrap();
            let mut ids = before.vulnerabilities.iter().flat_map(|it| it.aliases.iter().chain([&it.id]));
            let is_selected = changes.package_keys.contains(&package_key(debian, &package).unwrap())
                || ids.any(|id| changes.vulnerability_ids.contains(id));
            prop_assert!(is_selected || before == new.check(debian, &package).unwrap());
        }
    }

    #[test]
    fn the_order_of_records_does_not_change_the_bytes(records in vec(record(), 1..6)) {
        let reversed: Vec<_> = records.iter().rev().cloned().collect();
        prop_assert_eq!(sources(&records), sources(&reversed));
    }

    #[test]
    fn every_order_is_reflexive_and_antisymmetric(a in "[0-2][0-2abr.:~^+_é-]{0,9}", b in "[0-2][0-2abr.:~^+_é-]{0,9}") {
        for &ecosystem in Ecosystem::ALL {
            let compare = |a, b| version::compare(ecosystem, a, b);
            prop_assert_eq!(compare(&a, &b), compare(&b, &a).map(|order| order.reverse()));
            prop_assert!(compare(&a, &a).is_none_or(|order| order.is_eq()));
        }
    }

    #[test]
    fn a_purl_survives_printing(name in "\\PC{1,8}", version in "\\PC{1,8}", value in "\\PC{1,8}") {
        let qualifiers = [("key".to_owned(), value)].into();
        let purl = Purl { kind: "npm".into(), name, version: Some(version), qualifiers, ..Purl::default() };
        prop_assert_eq!(purl.to_string().parse(), Ok(purl));
    }

    #[test]
    fn a_vector_that_lacks_metrics_has_no_score(vector in "(CVSS:[234]\\.[01]/)?([ACIVé]{1,2}:[NLHé]/){0,4}") {
        prop_assert_eq!(cvss::score(&vector), None);
    }

    #[test]
    fn a_changed_byte_in_a_zip_is_an_error_or_harmless(position: prop::sample::Index, flip in 1u8..) {
        let records = [advisory("A", "npm", "a", "0 <2"), advisory("B", "npm", "b", "0 <2")];
        let mut bytes = zip(&records);
        *position.get_mut(&mut bytes) ^= flip;
        if let Ok(imported) = import_file("all.zip", &bytes) {
            prop_assert_eq!(imported, sources(&records));
        }
    }

    #[test]
    fn a_changed_byte_in_a_blob_does_not_panic(position: prop::sample::Index, flip in 1u8..) {
        let mut imported = sources(&[advisory("A", "npm", "a", "0 <2")]).remove(0);
        *position.get_mut(&mut imported.bytes) ^= flip;
        let package = Package::new(Ecosystem::Npm, "a", "1");
        let checked = Source::open(imported.describe(), imported.bytes.into())
            .and_then(|source| Feeds::new(vec![source.into()]).check(None, &package));
        prop_assert!(checked.err().is_none_or(|error| error.to_string().contains("osv/npm")));
    }
}

#[test]
fn changes_name_nothing_that_stayed_the_same() {
    let day = |rows: &str| {
        open(&import_file("e.csv", format!("#score_date:2025-01-01\ncve,epss\n{rows}").as_bytes()).unwrap()[0])
    };
    let moved =
        changes(Some(&day("CVE-2024-0001,0.1\nCVE-2024-0002,0.1")), &day("CVE-2024-0002,0.1\nCVE-2024-0003,0.1"));
    assert_eq!(Vec::from_iter(moved.unwrap().vulnerability_ids), ["CVE-2024-0001", "CVE-2024-0003"]);

    let records = [advisory("A", "npm", "a", "0 <2"), advisory("B", "npm", "b", "0 <2")];
    let grown = changes(Some(&open(&sources(&records[..1])[0])), &open(&sources(&records)[0])).unwrap();
    assert_eq!((Vec::from_iter(grown.package_keys), grown.coverage_changed), (vec!["npm/b".to_owned()], false));
}
