use super::*;
use proofline_image::testing::{Fixture, Layer};
use proofline_schemas::layer::InstalledPackage;
use std::io::Write;

/// The facts in a layer of one file.
pub fn facts_of(path: &str, content: impl AsRef<[u8]>) -> Vec<Fact> {
    facts_in(Layer::default().executable(path, content))
}

fn facts_in(layer: Layer) -> Vec<Fact> {
    let mut fixture = Fixture::default();
    let image = fixture.image(&[&layer.tar()]);
    let (unpacked, content) = fixture.store.unpack(&image.layers[0]).unwrap();
    run(&unpacked, &content).unwrap().into_iter().flat_map(|file| file.facts).collect()
}

pub fn installed(facts: Vec<Fact>) -> Vec<InstalledPackage> {
    facts.into_iter().filter_map(|fact| if let Fact::Installed(found) = fact { Some(*found) } else { None }).collect()
}

pub fn names(found: &[InstalledPackage]) -> Vec<String> {
    let group =
        |found: &InstalledPackage| found.package.group.iter().map(|group| format!("{group}:")).collect::<String>();
    found.iter().map(|found| format!("{}{}@{}", group(found), found.package.name, found.package.version)).collect()
}

fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = rawzip::ZipArchiveWriter::new(Vec::new());
    for (name, content) in members {
        let (mut entry, config) = archive.new_file(*name).start().unwrap();
        let mut writer = config.wrap(&mut entry);
        writer.write_all(content).unwrap();
        let (_, descriptor) = writer.finish().unwrap();
        entry.finish(descriptor).unwrap();
    }
    archive.finish().unwrap()
}

fn fat_jar() -> Vec<u8> {
    let shaded = zip(&[
        ("META-INF/maven/g/lib/pom.properties", b"#x\r\ngroupId=g\r\nartifactId = lib\r\nversion=1.0\r\n"),
        ("META-INF/maven/g/lib/pom.xml", b"<name>no</name><license>\n<name>MIT</name></license>"),
        ("META-INF/maven/h/inner/pom.properties", b"groupId=h\nartifactId=inner\nversion=2\n"),
    ]);
    let spring = zip(&[
        ("META-INF/MANIFEST.MF", b"Implementation-Version: 5.\r\n 3.10\r\n"),
        ("org/springframework/core/A.class", b""),
    ]);
    let impostor = zip(&[("com/other/A.class", b"")]);
    zip(&[
        ("META-INF/MANIFEST.MF", b"Main-Class: A\n"),
        ("lib/lib-1.0.jar", &shaded),
        ("lib/broken.jar", b"PK"),
        ("lib/spring-core-5.3.10.jar", &spring),
        ("lib/spring-web-1.jar", &impostor),
    ])
}

#[test]
fn nested_and_shaded_jars_are_found_behind_a_launch_script_and_none_is_guessed() {
    for (path, script) in [("app.WAR", ""), ("usr/bin/app", "#!/bin/sh\nexec java -jar $0\n")] {
        let facts = facts_of(path, [script.as_bytes(), &fat_jar()].concat());
        assert!(facts.contains(&Fact::Unreadable("lib/broken.jar: it is cut short, or is not a zip".into())));
        let found = installed(facts);
        assert_eq!(
            names(&found),
            ["g:lib@1.0", "h:inner@2", "org.springframework:spring-core@5.3.10", "spring-web@1", "app@"]
        );
        assert_eq!(
            (&found[0].package.licenses[..], &found[0].requires[..]),
            (&["MIT".to_owned()][..], &["inner".to_owned()][..])
        );
        let (member_path, _) = found[1].member.as_ref().unwrap();
        assert_eq!(member_path, "lib/lib-1.0.jar");
    }
}

#[test]
fn jars_nested_past_the_limit_are_listed_as_unread() {
    let jar = (0..8).fold(zip(&[]), |inner, _| zip(&[("a.jar", &inner)]));
    assert!(
        facts_of("a.jar", jar).iter().any(|fact| matches!(fact, Fact::Unreadable(why) if why.contains("limit of 4")))
    );
}

#[test]
fn only_an_installed_package_json_is_a_package_and_a_lockfile_is_none() {
    let json = r#"{"name": "@a/b", "version": "1.0.0", "license": {"type": "MIT"}}"#;
    let found = |path| installed(facts_of(path, json)).len();
    let paths = [
        "x/node_modules/@a/b/package.json",
        "usr/share/nodejs/b/package.json",
        "app/package.json",
        "node_modules/b/test/package.json",
        "node_modules/b/package-lock.json",
    ];
    assert_eq!(paths.map(found), [1, 1, 0, 0, 0]);
    let utf16: Vec<u8> = format!("\u{feff}{json}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(facts_of(paths[0], utf16), facts_of(paths[0], json));
    assert!(matches!(facts_of(paths[0], "{")[..], [Fact::Unreadable(_)]));
}

#[test]
fn a_hard_link_out_of_a_store_is_read_under_its_own_name() {
    let layer = Layer::default().file("store/ab12", r#"{"name": "b", "version": "1"}"#);
    assert_eq!(names(&installed(facts_in(layer.hard_link("node_modules/b/package.json", "store/ab12")))), ["b@1"]);
}

#[test]
fn python_metadata_gives_licences_and_the_requirements_that_always_hold() {
    let metadata = "Name: Zope.Interface\nVersion: 5.0\nLicense: a long\n        \n        text\nClassifier: License :: OSI Approved :: MIT License\n\
                    Requires-Dist: Typing_Extensions (>=1)\nRequires-Dist: pytest ; extra == 'test'\n\nName: body\n";
    let found = installed(facts_of("z-5.0.dist-info/METADATA", metadata)).remove(0);
    assert_eq!(
        [found.package.licenses, found.requires, found.provides],
        [["MIT License"], ["typing-extensions"], ["zope-interface"]]
    );
    let files = vec!["../a,b.so".into(), "../../bin/x".into()];
    assert_eq!(
        facts_of("z.dist-info/RECORD", "\"a,b.so\",sha256=x,1\r\n\r\n../bin/x,,\r\n"),
        [Fact::SiblingFiles(files)]
    );
    let egg = zip(&[("EGG-INFO/PKG-INFO", metadata.as_bytes())]);
    assert_eq!(names(&installed(facts_of("site-packages/z.egg", egg))), ["Zope.Interface@5.0"]);
}

#[test]
fn a_gem_specification_is_read_without_running_it() {
    let specification = "Gem::Specification.new do |s|\n  s.name = \"a\".freeze\n  s.version = \"1.2\"\n  s.licenses = [\"Ruby\".freeze, \"MIT\".freeze]\n  \
                         s.add_runtime_dependency(%q<rack>.freeze, [\">= 1\"])\n  s.add_development_dependency(%q<rake>)\nend\n";
    let found = installed(facts_of("gems/specifications/a-1.2.gemspec", specification));
    assert_eq!(names(&found), ["a@1.2"]);
    assert_eq!([found[0].package.licenses.join(" "), found[0].requires.join(" ")], ["Ruby MIT", "rack"]);
}

#[test]
fn the_build_id_is_the_one_that_readelf_prints() {
    let notes = std::process::Command::new("readelf").args(["-n", "/bin/sh"]).output().unwrap().stdout;
    let id =
        String::from_utf8(notes).unwrap().split("Build ID: ").nth(1).unwrap().split_whitespace().next().map(Into::into);
    assert_eq!(facts_of("sh", std::fs::read("/bin/sh").unwrap()), [Fact::Binary(id)]);
}

/// Cuts a file short and overwrites some of its bytes, in many ways. No analyzer may panic or run away.
fn survives_damage(path: &str, whole: &[u8]) {
    use proptest::prelude::*;
    let config = ProptestConfig {
        cases: 40,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    let place = prop_oneof![0..whole.len(), 0..whole.len().min(128)];
    proptest!(config, |(changes in prop::collection::vec((place, any::<u8>()), 1..40), cut in 0..4 * whole.len())| {
        let mut bytes = whole.to_vec();
        changes.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        bytes.truncate(cut);
        let recorded = serde_json::to_vec(&facts_of(path, bytes)).unwrap();
        prop_assert!(recorded.len() < 100 * whole.len());
    });
}

#[test]
fn damaged_jars_and_programs_never_end_a_scan() {
    survives_damage("a.jar", &fat_jar());
    survives_damage("sh", &std::fs::read("/bin/sh").unwrap());
}

#[cfg(feature = "shared-data")]
mod real_databases {
    use super::*;
    use std::path::{Path, PathBuf};
    use std::process::Command;

    fn files_below(directory: &Path) -> Vec<PathBuf> {
        let entries = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
        entries.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
    }

    fn databases(kind: &str) -> Vec<PathBuf> {
        files_below(&Path::new(&std::env::var("PROOFLINE_SHARED").unwrap()).join("data/pkgdb").join(kind))
    }

    #[test]
    fn each_rpm_database_lists_what_rpm_itself_lists() {
        let mut compared = 0;
        for file in databases("rpm").into_iter().filter(|file| !file.ends_with("container-manifest-2")) {
            let bytes = std::fs::read(&file).unwrap();
            let (name, backend) = match &bytes[..4] {
                b"SQLi" => ("rpmdb.sqlite", "sqlite"),
                b"RpmP" => ("Packages.db", "ndb"),
                _ => ("Packages", "bdb_ro"),
            };
            let copy = Fixture::default().directory;
            std::fs::write(copy.path().join(name), &bytes).unwrap();
            let query = "%{NAME}@%|EPOCH?{%{EPOCH}:}|%{VERSION}-%{RELEASE} [%{FILENAMES} ]\n";
            let mut rpm = Command::new("rpm");
            let listed = rpm
                .args(["-qa", "--qf", query, "-D", &format!("_db_backend {backend}"), "--dbpath"])
                .arg(copy.path())
                .output()
                .unwrap();
            let listed = String::from_utf8(listed.stdout).unwrap().replace("@0:", "@").replace(" / ", " ");
            let mut expected: Vec<_> =
                listed.lines().map(str::trim).filter(|line| !line.starts_with("gpg-pubkey")).collect();
            let path = format!("usr/lib/sysimage/rpm/{name}");
            let found = installed(facts_of(&path, &bytes));
            let lines = names(&found)
                .into_iter()
                .zip(&found)
                .map(|(name, found)| format!("{name} {}", found.files.join(" ")).trim().to_owned());
            let mut lines: Vec<_> = lines.collect();
            lines.sort();
            expected.sort();
            if backend == "ndb" && expected.is_empty() {
                // Debian builds rpm without this format. Each header is one blob, which starts with this mark.
                assert_eq!(lines.len(), bytes.chunks(16).filter(|block| block.starts_with(b"BlbS")).count());
                assert!(lines[0].starts_with("bash@4.4-19.6.1 /bin/bash "));
            } else {
                assert_eq!(lines, expected, "{file:?}");
            }
            compared += lines.len();
            survives_damage(&path, &bytes);
        }
        assert!(compared > 100, "{compared}");
    }

    #[test]
    fn every_database_is_read_or_refused_with_a_reason() {
        for (kind, home) in [
            ("apk", "lib/apk/db/installed"),
            ("dpkg", "var/lib/dpkg/status"),
            ("dotnet", "a.deps.json"),
            ("python", "a.dist-info/METADATA"),
            ("rpm", "var/lib/rpm/Packages"),
        ] {
            for file in databases(kind) {
                let name = file.file_name().unwrap().to_str().unwrap();
                let path = match name {
                    "direct_url.json" | "libpam-runtime.conffiles" => continue,
                    "copyright" => "usr/share/doc/a/copyright",
                    "os-release" => "etc/os-release",
                    "RECORD" => "a.dist-info/RECORD",
                    "top_level.txt" => "a.egg-info/top_level.txt",
                    "container-manifest-2" => "var/lib/rpmmanifest/container-manifest-2",
                    _ if name.ends_with(".md5sums") => "var/lib/dpkg/status.d/a.md5sums",
                    _ => home,
                };
                let facts = facts_of(path, std::fs::read(&file).unwrap());
                let refusals: Vec<_> = facts.iter().filter(|fact| matches!(fact, Fact::Unreadable(_))).collect();
                println!("{}: {} packages {refusals:?}", file.display(), installed(facts.clone()).len());
                assert!(!facts.is_empty(), "{file:?} gave nothing");
            }
        }
    }
}
