use crate::*;
use proofline_schemas::Digest;
use proofline_schemas::inventory::{Component, Distribution};
use proofline_schemas::vex::Target;
use serde_json::json;

fn component(ecosystem: &str, name: &str, version: &str, purl: &str, file: &str) -> Component {
    let evidence = json!([{"analyzer": "test", "path": file, "sha256": Digest::default()}]);
    serde_json::from_value(json!({
        "id": purl, "purl": purl, "ecosystem": ecosystem, "name": name, "version": version, "sourceName": "openssl",
        "layer": Digest::default(), "usedByEntrypoint": false, "evidence": evidence,
    }))
    .unwrap()
}

fn statement(component: &str, within: Option<&str>) -> Statement {
    let text = json!({"statements": [{"vulnerability": "CVE-1", "status": "fixed"}]}).to_string();
    Statement {
        targets: vec![Target { component: component.into(), within: within.map(Into::into) }],
        ..read(&text).unwrap().remove(0)
    }
}

#[test]
fn purls_are_compared_parsed_and_stated_parts_must_agree() {
    let components = [component(
        "rpm",
        "openssl-libs",
        "1:3.0.7-6",
        "pkg:rpm/redhat/openssl-libs@3.0.7-6?arch=x86_64&epoch=1",
        "/db",
    )];
    let system = Distribution { id: "rhel".into(), version: Some("9.2".into()), ..Default::default() };
    let inventory = Inventory { image: Digest([1; 32]), distribution: Some(&system), components: &components };
    let this = format!("pkg:oci/app@sha256%3A{}", Digest([1; 32]).hex());
    let other = format!("pkg:oci/app@sha256%3A{}", Digest([2; 32]).hex());
    let cases = [
        ("pkg:RPM/redhat/openssl-libs", None, true),
        ("pkg:rpm/redhat/openssl-libs@3.0.7-6?epoch=1&arch=x86_64", None, true),
        ("pkg:rpm/redhat/openssl-libs@3.0.7-7?epoch=1", None, false),
        ("pkg:rpm/redhat/openssl-libs?arch=s390x", None, false),
        ("pkg:rpm/suse/openssl-libs", None, false),
        ("pkg:rpm/redhat/openssl?arch=src", Some("cpe:/o:redhat:enterprise_linux:9"), true),
        ("pkg:rpm/redhat/openssl?arch=src", Some("cpe:/o:redhat:enterprise_linux:7"), false),
        ("pkg:rpm/redhat/openssl-libs", Some(&this[..]), true),
        ("pkg:rpm/redhat/openssl-libs", Some(&other), false),
        ("pkg:rpm/redhat/openssl-libs", Some("pkg:oci/app"), false),
        (&this, None, true),
    ];
    for (named, within, expected) in cases {
        assert_eq!(inventory.is_about(&statement(named, within), &components[0]), expected, "{named} in {within:?}");
    }
    for (reference, expected) in [("example.test/team/app:1.0", true), ("example.test/app/other", false)] {
        let mut pinned = [statement("pkg:rpm/redhat/openssl-libs", Some("pkg:oci/app"))];
        pin_to_image(&mut pinned, reference);
        assert_eq!(inventory.is_about(&pinned[0], &components[0]), expected);
    }
}

#[test]
fn a_vendor_s_statement_covers_a_library_only_inside_that_vendor_s_program() {
    let about = statement("pkg:golang/x.test/lib", Some("pkg:golang/x.test/tool"));
    for (file, expected) in [("/bin/tool", true), ("/bin/other", false)] {
        let components = [
            component("golang", "x.test/lib", "v1.0.0", "pkg:golang/x.test/lib@v1.0.0", file),
            component("golang", "x.test/tool", "v2.0.0", "pkg:golang/x.test/tool@v2.0.0", "/bin/tool"),
        ];
        assert_eq!(
            Inventory { image: Digest::default(), distribution: None, components: &components }
                .is_about(&about, &components[0]),
            expected
        );
    }
}

#[test]
fn a_mistake_has_its_line_and_field() {
    let error = |statement: &str| {
        read(&format!("{{\"statements\": [\n{{\"vulnerability\": \"CVE-1\",\n{statement}}}]}}"))
            .unwrap_err()
            .to_string()
    };
    assert!(
        error("\"status\": \"unaffected\"").starts_with("line 3: statements/0/status: \"unaffected\" is not one of")
    );
    assert_eq!(error("\"product\": []"), "line 3: statements/0/product: OpenVEX has no such field");
    assert_eq!(error("\"products\": []"), "line 2: statements/0/status: it is missing");
    assert!(error("\"status\": ").starts_with("line 3: expected value"));
}
