//! Real Debian images and real feeds, against dpkg and apt.

use crate::harness::*;
use std::collections::BTreeSet;
use std::io::Read;

pub fn shared(path: &str) -> String {
    format!("{}/data/{path}", std::env::var("PROOFLINE_SHARED").expect("PROOFLINE_SHARED names the shared folder"))
}

pub fn layout() -> String {
    std::env::var("PROOFLINE_IMAGES").expect("PROOFLINE_IMAGES names the layout of real images")
}

pub fn real_image(name: &str) -> String {
    format!("oci:{}:{name}", layout())
}

pub fn import_real_feeds(sandbox: &Sandbox) {
    let osv = shared("feeds/osv/Debian/all.zip");
    let epss = shared("feeds/epss/epss_scores-2024-01-13.csv.gz");
    let kev = shared("feeds/kev/known_exploited_vulnerabilities-2025.02.13.json");
    sandbox.run(&["feeds", "import", &osv, &epss, &kev]).ok();
}

#[test]
fn packages_equal_dpkg_s_and_findings_equal_apt_s() {
    let sandbox = Sandbox::new();
    import_real_feeds(&sandbox);
    for (name, new_layers) in [("base", "1 of 1"), ("curl", "1 of 2"), ("nginx", "2 of 3"), ("redis", "1 of 2")] {
        let output = sandbox.run(&["scan", &real_image(name), "--format", "json"]).ok();
        assert!(output.stderr.contains(&format!("Analysed {new_layers} layer")), "{}", output.stderr);
        let report = output.json();
        let bundle = text(sandbox.path(name));
        tool("umoci", &["unpack", "--rootless", "--image", &format!("{}:{name}", layout()), &bundle]);
        let lines = |text: String| text.lines().map(str::to_owned).collect::<BTreeSet<_>>();
        let pairs = |array: &str, [first, second]: [&str; 2]| {
            let debs = items(&report[array])
                .iter()
                .filter(|item| item["purl"].as_str().is_some_and(|purl| purl.starts_with("pkg:deb/")));
            debs.map(|item| format!("{} {}", string(&item[first]), string(&item[second]))).collect::<BTreeSet<_>>()
        };

        let admin = format!("--admindir={bundle}/rootfs/var/lib/dpkg");
        let installed = tool("dpkg-query", &[&admin, "-W", "-f=${Package} ${Version}\n"]);
        assert_eq!(pairs("components", ["name", "version"]), lines(installed));
        let script = text(repository().join("tests/oracles/debian_findings.py"));
        let expected = lines(tool(
            "/usr/bin/python3",
            &[&script, &shared("feeds/osv/Debian/all.zip"), &format!("{bundle}/rootfs")],
        ));
        assert!(expected.len() > 50);
        assert_eq!(pairs("findings", ["package", "id"]), expected);
        eprintln!("{name}: {} packages, {} pairs", pairs("components", ["name", "version"]).len(), expected.len());

        let open = items(&report["findings"]).iter().filter(|finding| finding["status"] == "open");
        assert!(open.map(|finding| -finding["score"].as_f64().unwrap()).is_sorted());
        sandbox.run(&["score", "replay", &real_image(name)]).ok();
    }
}

#[test]
fn skopeo_s_archives_and_umoci_s_root_hold_the_same_packages() {
    let sandbox = Sandbox::new();
    let layout = sandbox.scan(&real_image("redis"));
    let oci = text(sandbox.path("oci.tar"));
    let docker = text(sandbox.path("docker.tar"));
    let bundle = text(sandbox.path("bundle"));
    for target in [format!("oci-archive:{oci}"), format!("docker-archive:{docker}:redis:7")] {
        tool("skopeo", &["--insecure-policy", "copy", "-q", &real_image("redis"), &target]);
    }
    tool("umoci", &["unpack", "--rootless", "--image", &format!("{}:redis", self::layout()), &bundle]);
    assert_eq!(sandbox.scan(&oci)["proofRoot"], layout["proofRoot"]);
    for image in [docker, format!("dir:{bundle}/rootfs")] {
        assert_eq!(column(&sandbox.scan(&image)["components"], "id"), column(&layout["components"], "id"));
    }
}

#[test]
#[ignore = "takes minutes; the same test runs on the sample image"]
fn a_killed_scan_of_nginx_gives_the_undisturbed_root() {
    let prepared = Sandbox::new();
    import_real_feeds(&prepared);
    let copy = || {
        let sandbox = Sandbox::new();
        tool("cp", &["-a", &text(prepared.path("data")), &text(sandbox.path("data"))]);
        sandbox
    };
    crate::concurrency::survives_kills(&real_image("nginx"), copy, 20);
}

#[test]
#[ignore = "depends on what this machine has installed"]
fn no_executable_under_usr_is_packed() {
    let sandbox = Sandbox::new();
    let files = tool("find", &["/usr", "-xdev", "-type", "f", "-size", "+0"]);
    let is_executable = |path: &&str| {
        let mut start = Vec::new();
        std::fs::File::open(path).and_then(|file| file.take(4096).read_to_end(&mut start)).is_ok()
            && proofline_image::executable_format(&start).is_some()
    };
    let executables: Vec<_> = files.lines().filter(is_executable).collect();
    let mut packed: Vec<&str> = Vec::new();
    for &path in &executables {
        let report = sandbox.json(&["entropy", path]);
        if items(&report["files"][0]["flags"]).contains(&"packed".into()) {
            packed.push(path);
        }
    }
    assert!(packed.is_empty(), "{packed:?}");
    assert!(executables.len() > 100);
    eprintln!("{} executables", executables.len());
}
