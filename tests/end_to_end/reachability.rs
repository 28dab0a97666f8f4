//! `reach`, `evidence` and `binary`, on a small server that is built from the corpus.

use crate::harness::{Sandbox, advisory, column, find, items, repository, string, text, tool};
use proofline_image::testing::Layer;
use serde_json::{Value, json};

const LIBRARY: &str = "/usr/lib/libparse.so";

/// An image whose stripped server calls `parse_legacy` of a stripped library, beside a library that nothing loads.
fn image(sandbox: &Sandbox) -> String {
    let script = r#"cd "$1"; mkdir -p root/{etc,usr/bin,usr/lib,var/lib/dpkg/info}; cd root
        gcc -O2 -g -shared -fPIC -Wl,-soname,libparse.so -Dcopy_header=copy_hidden -fvisibility=hidden -xc -o usr/lib/libparse.so - <<<"
#include \"$2/library.c\"
#define EXPORT __attribute__((visibility(\"default\")))
EXPORT int legacy(const char *input) { return parse_legacy(input) + 1; }
EXPORT int modern(const char *input) { return parse_modern(input) + 1; }"
        objcopy --only-keep-debug usr/lib/libparse.so ../libparse.debug; strip usr/lib/libparse.so
        gcc -O2 -s -shared -fPIC "$2/library.c" -o usr/lib/libidle.so
        gcc -O2 -s -DLIVE=1 -Dparse_legacy=legacy "$2/client.c" usr/lib/libparse.so -o usr/bin/server
        for library in $(ldd /bin/sh | grep -o '/[^ ]*'); do cp -L --parents "$library" .; done
        printf 'ID=debian\nVERSION_ID=12\n' >etc/os-release
        for name in libparse libidle; do
          printf 'Package: %s\nStatus: install ok installed\nVersion: 1\n\n' $name >>var/lib/dpkg/status
          echo /usr/lib/$name.so >var/lib/dpkg/info/$name.list
        done"#;
    tool("bash", &["-euc", script, "build", &text(sandbox.path("")), &text(repository().join("fixtures/corpus/src"))]);
    let flaws =
        [("CVE-2001-1", "libparse"), ("CVE-2001-2", "libparse"), ("CVE-2001-3", "libparse"), ("CVE-2001-4", "libidle")];
    std::fs::create_dir(sandbox.path("feed")).unwrap();
    for (id, package) in flaws {
        sandbox.write(&format!("feed/{id}.json"), advisory(id, package).to_string());
    }
    sandbox.run(&["feeds", "import", &text(sandbox.path("feed"))]).ok();
    format!("dir:{}", text(sandbox.path("root")))
}

fn reasons(report: &Value) -> Vec<&str> {
    (1..=4)
        .map(|number| string(&find(&report["findings"], "id", &format!("CVE-2001-{number}"))["reachabilityReason"]))
        .collect()
}

#[test]
fn evidence_sharpens_a_finished_scan_with_no_image() {
    let sandbox = Sandbox::new();
    let first = sandbox.json(&["scan", &image(&sandbox), "--entrypoint", "server"]);
    assert_eq!(reasons(&first), ["no-sink-data", "no-sink-data", "no-sink-data", "not-loaded"]);
    std::fs::remove_dir_all(sandbox.path("root")).unwrap();
    std::fs::remove_dir_all(sandbox.path("data/cache")).unwrap();
    let scan = string(&first["scanId"]);
    let add = |kind: &str, file: &str| {
        sandbox.run(&["evidence", "add", kind, file]).ok();
        assert_eq!(sandbox.json(&["score", "replay", scan])["matches"], true);
        sandbox.json(&["score", "show", scan])
    };

    let unrelated = add("sinks", &sandbox.write("other.json", r#"{"CVE-1999-9": ["legacy"]}"#));
    assert_eq!(unrelated["proofRoot"], first["proofRoot"]);
    let sinks = sandbox.write(
        "sinks.csv",
        "\u{feff}id,function\r\ncve-2001-1,legacy\r\nCVE-2001-2,modern\r\nCVE-2001-3,copy_hidden\r\n",
    );
    assert_eq!(reasons(&add("sinks", &sinks)), ["path", "function-dead", "sink-not-located", "not-loaded"]);

    let named = add("symbols", &text(sandbox.path("libparse.debug")));
    assert_eq!(reasons(&named), ["path", "function-dead", "path", "not-loaded"]);
    let path = &named["paths"][string(&find(&named["findings"], "id", "CVE-2001-3")["key"])]["frames"];
    let sink = items(path).last().unwrap();
    assert_eq!(sink["function"], json!("copy_hidden"));
    assert_eq!(sink["file"], json!(LIBRARY));
    assert!(string(&sink["purl"]).starts_with("pkg:deb/debian/libparse@1"));
    let explained = sandbox.run(&["score", "explain", scan, "CVE-2001-3"]).ok().stdout;
    assert!(explained.contains(string(&sink["callSite"]["text"])));
    assert_eq!(sandbox.json(&["reach", scan, "--sink", "copy_hidden"])["path"]["frames"], *path);

    let map = "1000-2000 r-xp 0 08:01 1 /usr/bin/server\n3000-4000 r-xp 0 08:01 2 /mounted/at/usr/lib/libidle.so\n";
    let observed = add("runtime", &sandbox.write("maps", map));
    assert_eq!(reasons(&observed), ["path", "possible-path", "path", "sink-not-located"]);
    assert_eq!(observed["revision"], json!(4));
    assert_eq!(items(&sandbox.json(&["evidence", "list"])).len(), 4);
    assert_eq!(sandbox.json(&["score", "replay", scan, "--revision", "1"])["matches"], true);
    assert_eq!(sandbox.json(&["--tenant", "other", "evidence", "list"]), json!([]));
}

#[test]
fn reach_shows_paths_and_classes() {
    let sandbox = Sandbox::new();
    let image = image(&sandbox);
    let reach = |entrypoint: &str, arguments: &[&str]| {
        sandbox.json(&[&["reach", &image, "--entrypoint", entrypoint], arguments].concat())
    };
    let answer = reach("server", &["--sink", "printf"]);
    assert_eq!(answer["class"], "reachable");
    assert!(string(&answer["snippet"]).contains("legacy("));
    assert!(string(&answer["transcript"]).contains("call 0x"));
    assert_eq!(items(&answer["subgraph"]["edges"]).len() + 1, items(&answer["path"]["frames"]).len());
    assert_eq!(reach("server", &["--sink", "absent"])["class"], "unknown");

    let class = |listing: &Value| {
        find(&find(&listing["files"], "path", LIBRARY)["functions"], "name", "modern")["class"].clone()
    };
    assert_eq!(class(&reach("server", &["--functions"])), "not-proven-reachable");
    assert_eq!(column(&reach("server", &[])["entry"]["hops"], "target"), ["/usr/bin/server"]);
    assert_eq!(reach("absent", &["--sink", "modern"])["reason"], "no-entrypoint");

    std::fs::write(sandbox.path("root/usr/lib/libparse.so"), b"\x7fELF\x02\x01\x01 and no more").unwrap();
    assert_eq!(reasons(&sandbox.json(&["scan", &image, "--entrypoint", "server"])), ["limit"; 4]);
}

#[test]
fn evidence_that_cannot_be_used_is_refused() {
    let sandbox = Sandbox::new();
    let words = sandbox.write("words", "hello\n");
    sandbox.run(&["evidence", "add", "symbols", &words]).refuses("not an ELF debug file");
    sandbox.run(&["evidence", "add", "sinks", &words]).refuses("not a list of sinks");
    sandbox.run(&["evidence", "add", "runtime", &words]).refuses("not a memory map");
    sandbox.run(&["evidence", "add", "sinks", "absent"]).refuses("cannot read absent");
    sandbox.run(&["evidence", "add", "runtime", &sandbox.write("maps", "1-2 r-xp 0 0:0 1 /bin/x\n")]).refuses("--scan");
    sandbox.run(&["binary", "submit", &words]).refuses("not an ELF, PE or Mach-O file");
    sandbox.run(&["binary", "info", "--hash", "blake3:00"]).refuses("no graph has the hash");
}

#[test]
fn a_submitted_graph_verifies_until_it_is_changed() {
    let sandbox = Sandbox::new();
    image(&sandbox);
    let library = format!("root{LIBRARY}");
    let group = format!("sha256:{}", "a".repeat(64));
    let submit = [
        "binary",
        "submit",
        &library,
        "--variant-group",
        &group,
        "--write-graph",
        "graph.json",
        "--write-dsse",
        "graph.dsse",
    ];
    let first = sandbox.json(&submit);
    let again = sandbox.json(&submit);
    assert_eq!(first["existingEntry"], json!(false));
    assert_eq!(again["existingEntry"], json!(again["key"] == first["key"]));
    let hash = string(&first["graphHash"]);
    assert_eq!(sandbox.json(&["binary", "submit", "--graph", "graph.json", "--binary", &library])["graphHash"], hash);

    let stripped = |hash: &str| items(&sandbox.json(&["binary", "symbols", "--hash", hash, "--stripped-only"])).len();
    let named = sandbox.json(&[
        "binary",
        "submit",
        &library,
        "--symbols",
        "libparse.debug",
        "--variant-group",
        &group,
        "--variant-type",
        "debug",
    ]);
    assert!(stripped(hash) > 0);
    assert_eq!(stripped(string(&named["graphHash"])), 0);
    assert_eq!(
        column(&sandbox.json(&["binary", "info", "--hash", &hash[..20]])["variants"], "variant_type"),
        ["debug", "release-x86_64"]
    );

    let verify = ["binary", "verify", "--graph", "graph.json", "--dsse", "graph.dsse"];
    sandbox.run(&verify).ok();
    sandbox.run(&["binary", "verify", "--hash", hash, "--binary", &library]).ok();
    sandbox.run(&["binary", "verify", "--hash", hash, "--binary", "root/usr/bin/server"]).exits(1);
    let stranger = sandbox.write("stranger.pem", Sandbox::new().run(&["keys", "public"]).ok().stdout);
    sandbox.run(&[&verify[..], &["--key", &stranger]].concat()).exits(1);
    let graph = std::fs::read_to_string(sandbox.path("graph.json")).unwrap();
    sandbox.write("graph.json", graph.replace("\"modern\"", "\"harmless\""));
    assert!(sandbox.run(&verify).exits(1).stdout.contains("the envelope is about another"));
}

#[test]
fn an_image_on_a_known_base_gets_the_trace_that_it_would_get_alone() {
    let mut sandbox = Sandbox::new();
    image(&sandbox);
    tool("tar", &["-C", &text(sandbox.path("root")), "-cf", &text(sandbox.path("base.tar")), "."]);
    let base = std::fs::read(sandbox.path("base.tar")).unwrap();
    let idle = std::fs::read(sandbox.path("root/usr/lib/libidle.so")).unwrap();
    let tops = [
        Layer::default().file("srv/notes", "nothing that the loader reads"),
        Layer::default().file("srv/other", "nor this"),
        Layer::default().file("etc/ld.so.preload", "/usr/lib/libidle.so\n"),
        Layer::default().file(LIBRARY, &idle),
        Layer::default().file("usr/lib/.wh.libparse.so", ""),
        Layer::default().file("srv/last", "the first trace holds again"),
    ];
    let mut graphs = Vec::new();
    for (number, top) in tops.into_iter().enumerate() {
        let image =
            sandbox.layout.image(&number.to_string(), &[&base, &top.tar()], json!({"Cmd": ["/usr/bin/server"]}));
        let report = sandbox.scan(&image);
        assert_eq!(report["closure"], Sandbox::new().scan(&image)["closure"], "image {number}");
        graphs.push(report["closure"]["graph"].clone());
    }
    let equals_first: Vec<bool> = graphs.iter().map(|graph| *graph == graphs[0]).collect();
    assert_eq!(equals_first, [true, true, false, false, false, true]);
}
