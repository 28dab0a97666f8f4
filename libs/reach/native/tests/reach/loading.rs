//! Libraries are found and bound as the loader does it. Where it can, the real loader is the oracle.

use crate::root::{Analysed, LANGUAGES, TestRoot, judge};
use proofline_callgraph::CallGraph;
use proofline_native::{HostDir, Memo, analyse};
use proofline_schemas::advisory::{Sink, SinkOrigin};
use proofline_schemas::reach::{Closure, Launch, LoadState, ReachReason, Reachability};
use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

const SHARED: &str = "-shared -fPIC";

fn state(closure: &Closure, path: &str) -> Option<LoadState> {
    closure.files.iter().find(|file| file.path == path).map(|file| file.state)
}

fn reason_in(graph: &CallGraph, path: &str, name: &str) -> ReachReason {
    graph.judge(LANGUAGES, [path], &[Sink { name: name.to_owned(), origin: SinkOrigin::Evidence }]).reason
}

fn says(word: &str) -> String {
    format!("void speak(void) {{ puts(\"{word}\"); }}")
}

#[test]
fn the_first_definition_in_breadth_first_order_wins() {
    let image = TestRoot::new();
    image.compile("/app/libdeep.so", SHARED, &says("deep"));
    image.compile("/app/libwide.so", SHARED, &says("wide"));
    image.compile("/app/libfirst.so", "-shared -fPIC -Lapp -ldeep", "void speak(void); void run(void) { speak(); }");
    let flags = "-Lapp -Wl,--no-as-needed,--disable-new-dtags,-rpath,'$ORIGIN' -lfirst -lwide";
    image.compile("/app/main", flags, "void run(void); int main() { run(); }");
    assert_eq!(image.run("app/main"), "wide\n");
    let Analysed { closure, graph } = image.analyse(&["/app/main"]);
    assert_eq!(state(&closure, "/app/libdeep.so"), Some(LoadState::Loaded));
    assert_eq!(reason_in(&graph, "/app/libwide.so", "speak"), ReachReason::Path);
    assert_eq!(reason_in(&graph, "/app/libdeep.so", "speak"), ReachReason::FunctionDead);
    assert_eq!(closure.open_doors, [""; 0]);

    image.compile("/opt/libearly.so", SHARED, &says("early"));
    image.run("echo /opt/libearly.so > etc/ld.so.preload");
    let graph = image.analyse(&["/app/main"]).graph;
    assert_eq!(reason_in(&graph, "/opt/libearly.so", "speak"), ReachReason::Path);
}

#[test]
fn an_import_binds_to_its_own_version() {
    let image = TestRoot::new();
    image.run("echo 'V1 {}; V2 {} V1;' > versions; echo 'include ld.so.conf.d/*.conf' > etc/ld.so.conf; mkdir etc/ld.so.conf.d; echo /opt/v > etc/ld.so.conf.d/v.conf");
    let library = "void old_speak(void) { puts(\"old one\"); } void new_speak(void) { puts(\"new one\"); }
        __asm__(\".symver old_speak,speak@V1\\n.symver new_speak,speak@@V2\");";
    image.compile("/opt/v/libv.so", "-shared -fPIC -Wl,--version-script=versions", library);
    image.compile(
        "/app/main",
        "-Lopt/v -lv",
        "void speak(void); __asm__(\".symver speak,speak@V1\"); int main() { speak(); }",
    );
    assert_eq!(image.run("LD_LIBRARY_PATH=opt/v app/main"), "old one\n");
    let graph = image.analyse(&["/app/main"]).graph;
    assert_eq!(judge(&graph, "old_speak").reason, ReachReason::Path);
    assert_eq!(judge(&graph, "new_speak").reason, ReachReason::FunctionDead);
}

#[test]
fn a_missing_library_may_call_anything() {
    let image = TestRoot::new();
    image.compile("/app/libgone.so", SHARED, &says("gone"));
    image.compile(
        "/app/main",
        "-rdynamic -Lapp -lgone",
        "void speak(void); void hook(void) { puts(\"hook\"); } int main() { speak(); }",
    );
    let Analysed { closure, graph } = image.analyse(&["/app/main"]);
    assert_eq!(closure.open_doors, ["/app/main needs libgone.so, which the image lacks"]);
    assert_eq!(judge(&graph, "hook").reason, ReachReason::PossiblePath);
}

#[test]
fn dlopen_counts_only_where_it_is_live() {
    let image = TestRoot::new();
    image.compile("/usr/lib/server/extra.so", SHARED, &says("extra"));
    image.compile("/opt/other/unrelated.so", SHARED, &says("unrelated"));
    let source = |body: &str| {
        format!("void *load(char *name) {{ return dlopen(name, RTLD_NOW); }} int main(int n, char **a) {{ {body} }}")
    };
    image.compile("/app/server", "", &source(""));
    assert_eq!(state(&image.analyse(&["/app/server"]).closure, "/usr/lib/server/extra.so"), None);
    image.compile("/app/server", "", &source("load(a[1]);"));
    let Analysed { closure, graph } = image.analyse(&["/app/server"]);
    assert_eq!(state(&closure, "/usr/lib/server/extra.so"), Some(LoadState::MaybeLoaded));
    assert_eq!(state(&closure, "/opt/other/unrelated.so"), None);
    assert_eq!(judge(&graph, "speak").reason, ReachReason::MaybeLoaded);
    assert_eq!(
        state(&image.analyse(&["/app/server", "--load=/opt/other/unrelated.so"]).closure, "/opt/other/unrelated.so"),
        Some(LoadState::MaybeLoaded)
    );
}

#[test]
fn a_plug_in_is_found_through_a_format_or_the_caller_of_a_loading_library() {
    let image = TestRoot::new();
    for path in ["/lib/libcodec_zip.so", "/lib/libnamed.so", "/opt/filters/blur.so", "/lib/libidle.so"] {
        image.compile(path, SHARED, &says("plug-in"));
    }
    image.compile("/lib/libopen.so", SHARED, "void open_module(char *name) { dlopen(name, RTLD_NOW); }");
    let middle = "void run(char *kind) { char name[99]; sprintf(name, \"libcodec_%s.so\", kind); open_module(name);
        sprintf(name, \"/opt/filters/%s\", kind); open_module(name); open_module(\"libnamed.so\"); }";
    image.compile("/lib/libmiddle.so", "-shared -fPIC -Llib -lopen", middle);
    image.compile("/app/main", "-Llib -lmiddle -Wl,-rpath-link,lib", "int main(int n, char **a) { run(a[1]); }");
    let closure = image.analyse(&["/app/main"]).closure;
    let states = ["/lib/libcodec_zip.so", "/lib/libnamed.so", "/opt/filters/blur.so", "/lib/libidle.so"]
        .map(|path| state(&closure, path).is_some());
    assert_eq!(states, [true, true, true, false]);
}

#[test]
fn a_name_that_depends_on_a_branch_is_not_a_constant() {
    let image = TestRoot::new();
    image.compile("/lib/liba.so", SHARED, &says("either"));
    image.compile("/lib/libb.so", SHARED, &says("either"));
    image.compile("/app/main", "-O2", "int main(int n) { const char *name = \"liba.so\"; if (n > 1) { puts(\"\"); name = \"libb.so\"; } dlopen(name, 2); }");
    let closure = image.analyse(&["/app/main"]).closure;
    assert!(state(&closure, "/lib/liba.so").is_some() && state(&closure, "/lib/libb.so").is_some());
}

#[test]
fn a_lookup_by_an_unknown_name_rules_out_no_export() {
    let image = TestRoot::new();
    image.compile("/app/main", "", "int main(int n, char **a) { ((void (*)(void))dlsym(RTLD_DEFAULT, a[1]))(); }");
    assert_eq!(judge(&image.analyse(&["/app/main"]).graph, "strfry").reason.class(), Reachability::Unknown);
}

#[test]
fn programs_that_are_started_join_the_closure() {
    let image = TestRoot::new();
    for path in ["/bin/sh", "/bin/helper", "/bin/named", "/bin/idle"] {
        image.compile(path, "", "int main() {}");
    }
    image.compile("/app/main", "", "int main() { system(\"helper --now\"); }");
    let closure = image.analyse(&["/app/main"]).closure;
    assert_eq!(state(&closure, "/bin/helper"), Some(LoadState::Loaded));
    assert_eq!(closure.open_doors.len(), 0);
    image.compile("/app/main", "", "int main() { execl(\"/bin/sh\", \"sh\", \"-c\", \"helper --now\", NULL); }");
    let closure = image.analyse(&["/app/main"]).closure;
    assert_eq!(state(&closure, "/bin/helper"), Some(LoadState::MaybeLoaded));
    assert_eq!(closure.open_doors.len(), 1);
    for flags in ["", "-static -s"] {
        image.compile(
            "/app/main",
            flags,
            "char *volatile name = \"/bin/named\"; int main(int n, char **a) { execv(name, a); }",
        );
        let closure = image.analyse(&["/app/main"]).closure;
        assert_eq!(state(&closure, "/bin/named"), Some(LoadState::MaybeLoaded), "{flags}");
        assert_eq!(state(&closure, "/bin/idle"), None, "{flags}");
        assert!(closure.open_doors[0].starts_with("/app/main calls exec"), "{flags}");
    }
}

#[test]
fn pointers_are_found_however_the_file_is_linked() {
    let image = TestRoot::new();
    let source = "static void target(void) { puts(\"target\"); } void unused(void) { puts(\"unused\"); }
        struct __attribute__((packed)) { char tag; void (*volatile call)(void); } table[] = { { 1, target } };
        int main(int n) { table[n - 1].call(); }";
    for flags in [
        "",
        "-no-pie -fno-pie",
        "-static",
        "-static-pie",
        "-Wl,-z,pack-relative-relocs",
        "-fno-asynchronous-unwind-tables",
    ] {
        image.compile("/app/main", flags, source);
        let graph = image.analyse(&["/app/main"]).graph;
        assert_eq!(judge(&graph, "target").reason, ReachReason::PossiblePath, "{flags}");
        assert_eq!(judge(&graph, "unused").reason, ReachReason::FunctionDead, "{flags}");
    }
}

#[test]
fn a_jump_into_padding_runs_on_into_the_next_function() {
    let image = TestRoot::new();
    let code = "start: jmp 1f; call idle; idle: ret; nop; 1: nop; jmp hidden";
    let hidden = "void hidden(void) { puts(\"ran\"); }";
    image.compile("/app/main", "", &format!("{hidden} __asm__(\".text; {code}\"); int main() {{ start(); }}"));
    assert_eq!(image.run("app/main"), "ran\n");
    assert_ne!(judge(&image.analyse(&["/app/main"]).graph, "hidden").reason.class(), Reachability::NotProvenReachable);
}

#[test]
fn a_name_from_prose_never_rules_a_finding_out() {
    let image = TestRoot::new();
    image.compile("/app/main", "", "void unused(void) { puts(\"unused\"); } int main() {}");
    let graph = image.analyse(&["/app/main"]).graph;
    let reason = |sinks: &[(&str, SinkOrigin)]| {
        let sinks: Vec<_> = sinks.iter().map(|&(name, origin)| Sink { name: name.to_owned(), origin }).collect();
        graph.judge(LANGUAGES, ["/app/main"], &sinks).reason
    };
    assert_eq!(reason(&[("unused", SinkOrigin::Prose)]), ReachReason::NoSinkData);
    assert_eq!(reason(&[("main", SinkOrigin::Prose), ("unused", SinkOrigin::Vanir)]), ReachReason::Path);
    assert_eq!(reason(&[("unused", SinkOrigin::Vanir)]), ReachReason::FunctionDead);
    assert_eq!(reason(&[("unused", SinkOrigin::Vanir), ("absent", SinkOrigin::Vanir)]), ReachReason::SinkNotLocated);
}

#[test]
fn names_come_from_gnu_debugdata() {
    let image = TestRoot::new();
    image.compile("/app/main", "", "static void hidden(void) { puts(\"hidden\"); } int main() { hidden(); }");
    image.run("cd app; objcopy --only-keep-debug main mini; xz mini; strip main; objcopy --add-section .gnu_debugdata=mini.xz main");
    assert_eq!(judge(&image.analyse(&["/app/main"]).graph, "hidden").reason, ReachReason::Path);
}

#[test]
fn a_transcript_agrees_with_objdump() {
    let image = TestRoot::new();
    image.compile("/app/main", "", "void inner(void) { puts(\"x\"); } int main() { inner(); }");
    let witness = judge(&image.analyse(&["/app/main"]).graph, "inner").witness.unwrap();
    let site = witness.frames[1].call_site.as_ref().unwrap();
    let line = image.run("objdump -d app/main | grep 'call.*<inner>'");
    let words: Vec<_> = line.split_whitespace().collect();
    assert_eq!(format!("{:x}:", site.address.0), words[0].to_owned());
    assert_eq!(&site.bytes, &words[1..6].concat());
    assert_eq!(site.text, format!("call 0x{}", words[7]));
}

#[derive(Default)]
struct CountingMemo {
    values: Mutex<HashMap<String, Vec<u8>>>,
    writes: AtomicUsize,
}

impl Memo for CountingMemo {
    fn get(&self, key: &str) -> Option<bytes::Bytes> {
        self.values.lock().unwrap().get(key).cloned().map(Into::into)
    }

    fn put(&self, key: &str, value: &[u8]) -> std::io::Result<()> {
        self.values.lock().unwrap().insert(key.to_owned(), value.to_vec());
        self.writes.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }
}

#[test]
fn a_binary_is_analysed_once_and_a_damaged_memo_is_rebuilt() {
    let image = TestRoot::new();
    let memo = CountingMemo::default();
    image.compile("/app/main", "", "int main() {}");
    let launch = Launch { cmd: vec!["/app/main".into()], ..Launch::default() };
    let run = || analyse(&HostDir::new(image.root()), &launch, &memo).unwrap();
    // A graph is too large to print, so these comparisons do not use `assert_eq`.
    let first = run();
    assert!(run() == first);
    assert_eq!(memo.writes.load(Ordering::Relaxed), memo.values.lock().unwrap().len(), "each was written once");

    for value in memo.values.lock().unwrap().values_mut() {
        value.truncate(value.len() / 2);
    }
    assert!(run() == first);
    let (_, graph) = first;
    assert!(CallGraph::from_bytes(&graph.to_bytes().unwrap()).unwrap() == graph);
}
