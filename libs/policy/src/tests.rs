use crate::rules::{FindingView, Rules};
use crate::*;
use proofline_schemas::Score;
use proofline_schemas::policy::Policy;

#[test]
fn a_tenant_changes_only_the_keys_that_it_names() {
    let set = read_policy("weights:\r\n  kev: 0.3\r\n  epss: 0.1\r\ntenants:\r\n  bank:\r\n    weights: {kev: 1}\r\n")
        .unwrap();
    let weights = |tenant| [set.of(tenant).weights.kev, set.of(tenant).weights.epss, set.of(tenant).weights.cvss];
    assert_eq!(
        [weights("bank"), weights("other")],
        [[100, 10, 55], [30, 10, 55]].map(|row| row.map(Score::hundredths))
    );
    assert_eq!(read_policy("{}").unwrap().default, Policy::default());
}

#[test]
fn a_mistake_in_a_policy_has_its_line_and_field() {
    let rule = |when: &str| format!("rules:\n  - name: r\n    then: block\n    because: b\n    when: {when}\n");
    let cases = [
        ("weights:\n  cvss: 0.5\n  kevv: 1\n".to_owned(), 3, "kevv"),
        ("tenants:\n  a:\n    verdict:\n      blok: 1\n".to_owned(), 4, "blok"),
        ("weights:\n  kev: much\n".to_owned(), 2, "kev"),
        ("\nweights:\n  kev: 15\n".to_owned(), 3, "weights.kev: 15 is not between 0 and 1"),
        ("verdict:\n  block: 0.4\n".to_owned(), 2, "warn (0.5) must not be above block (0.4)"),
        ("gates:\n  notAffected:\n    T2: maybe\n".to_owned(), 3, "T2"),
        (rule("finding.kev && finding.epsss > 0.1"), 5, "no field epsss"),
        (rule("finding.kev &&"), 5, "in the rule r"),
        (rule("finding.score"), 5, "not true or false"),
    ];
    for (text, line, cause) in cases {
        let mistake = read_policy(&text).unwrap_err();
        assert!(mistake.line == line && mistake.cause.contains(cause), "{text}: {mistake}");
    }
}

#[test]
fn the_rule_with_the_lowest_priority_number_wins() {
    let text = "rules:\n- {name: late, priority: 9, when: finding.kev, then: warn, because: b}\n\
                - {name: early, priority: 1, when: 'finding.kev && finding.cvss >= 9', then: block, because: b}\n";
    let policy = read_policy(text).unwrap().default;
    let winner = |kev, cvss| {
        Rules::new(&policy.rules)
            .first_match(&FindingView { kev, cvss, ..Default::default() })
            .map(|found| (&found.rule.name[..], found.fault))
    };
    assert_eq!(
        [winner(true, 9.5), winner(true, 5.0), winner(false, 9.5)],
        [Some(("early", None)), Some(("late", None)), None]
    );
}

#[test]
fn trivy_s_ignore_files_are_read_as_they_are() {
    let plain = read_waivers("# Accepted by the team\r\nCVE-2001-1 exp:2030-01-02\r\n\r\n  CVE-2001-2\r\n").unwrap();
    assert_eq!(
        (&plain[0].reason[..], plain[0].expires, plain[1].expires),
        ("Accepted by the team", "2030-01-02".parse().ok(), None)
    );
    let yaml = read_waivers("vulnerabilities:\n  - id: CVE-2001-1\n    purls: ['pkg:deb/debian/a', 'pkg:deb/debian/b']\n    expired_at: 2030-01-02\nsecrets:\n  - id: x\n").unwrap();
    assert_eq!(
        (yaml.len(), yaml[1].package.as_deref(), yaml[1].expires),
        (2, Some("pkg:deb/debian/b"), plain[0].expires)
    );
    for mistaken in ["CVE-2 exp:02/01/2030", "CVE-2 expires:2030-01-02", "```yaml", "CVE-2."] {
        assert_eq!(read_waivers(&format!("CVE-1\n{mistaken}\n")).unwrap_err().line, 2, "{mistaken}");
    }
}

#[test]
fn a_waiver_needs_its_author_reason_and_expiry() {
    let whole = "waivers:\n  - vulnerability: CVE-1\n    author: security team\n    reason: not exposed\n    expires: 2030-01-01\n";
    assert_eq!(read_waivers(whole).unwrap().len(), 1);
    for field in ["author", "reason", "expires", "vulnerability"] {
        let without = whole.replace(&format!("{field}: "), "# ");
        assert!(read_waivers(&without).unwrap_err().cause.contains(field), "{field}");
    }
}

#[test]
fn a_container_s_settings_win_over_its_pod_s() {
    let text = "kind: Service\n---\nkind: Deployment\nmetadata: {name: web}\nspec:\n  template:\n    spec:\n\
                \x20     securityContext: {runAsUser: 0, seccompProfile: {type: RuntimeDefault}}\n      containers:\n\
                \x20     - {name: a, image: one, ports: [{containerPort: 80}], securityContext: {runAsUser: 7, readOnlyRootFilesystem: true}}\n\
                \x20     - {name: b, image: two, securityContext: {privileged: true}}\n";
    let facts: Vec<_> = read_workloads(text)
        .unwrap()
        .into_iter()
        .map(|container| container.workload)
        .map(|w| (w.name, w.seccomp, w.read_only, w.root, w.net_facing))
        .collect();
    assert_eq!(
        facts,
        [
            ("Deployment/web/a".into(), true, true, Some(false), Some(true)),
            ("Deployment/web/b".into(), false, false, Some(true), None)
        ]
    );
}
