//! Libraries are found and bound as the loader does it. Where it can, the real loader is the oracle.

use crate::sandbox::{LANGUAGES, Sandbox, judge};
use proofline_callgraph::CallGraph;
use proofline_native::{HostDir, Memo, analyse};
use proofline_schemas::advisory::{Sink, SinkOrigin};
use proofline_schemas::reach::{Closure, Launch, LoadState, ReachReason, Reachability};
use std::collections::HashMap;
use std::sync::Mutex;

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
    let sandbox = Sandbox::new();
    sandbox.compile("/app/libdeep.so", SHARED, &says("deep"));
    sandbox.compile("/app/libwide.so", SHARED, &says("wide"));
    sandbox.compile("/app/libfirst.so", "-shared -fPIC -Lapp -ldeep", "void speak(void); void run(void) { speak(); }");
    let flags = "-Lapp -Wl,--no-as-needed,--disable-new-dtags,-rpath,'$ORIGIN' -lfirst -lwide";
    sandbox.compile("/app/main", flags, "void run(void); int main() { run(); }");
    assert_eq!(sandbox.run("app/main"), "wide\n");
    let (closure, graph) = sandbox.analyse(&["/app/main"]);
    assert_eq!(state(&closure, "/app/libdeep.so"), Some(LoadState::Loaded));
    assert_eq!(reason_in(&graph, "/app/libwide.so", "speak"), ReachReason::Path);
    assert_eq!(reason_in(&graph, "/app/libdeep.so", "speak"), ReachReason::FunctionDead);
    assert_eq!(closure.open_doors, [""; 0]);

    sandbox.compile("/opt/libearly.so", SHARED, &says("early"));
    sandbox.run("echo /opt/libearly.so > etc/ld.so.preload");
    let (_, graph) = sandbox.analyse(&["/app/main"]);
    assert_eq!(reason_in(&graph, "/opt/libearly.so", "speak"), ReachReason::Path);
}

#[test]
fn an_import_binds_to_its_own_version() {
    let sandbox = Sandbox::new();
    sandbox.run("echo 'V1 {}; V2 {} V1;' > versions; echo 'include ld.so.conf.d/*.conf' > etc/ld.so.conf; mkdir etc/ld.so.conf.d; echo /opt/v > etc/ld.so.conf.d/v.conf");
    let library = "void old_speak(void) { puts(\"old one\"); } void new_speak(void) { puts(\"new one\"); }
        __asm__(\".symver old_speak,speak@V1\\n.symver new_speak,speak@@V2\");";
    sandbox.compile("/opt/v/libv.so", "-shared -fPIC -Wl,--version-script=versions", library);
    sandbox.compile(
        "/app/main",
        "-Lopt/v -lv",
        "void speak(void); __asm__(\".symver speak,speak@V1\"); int main() { speak(); }",
    );
    assert_eq!(sandbox.run("LD_LIBRARY_PATH=opt/v app/main"), "old one\n");
    let (_, graph) = sandbox.analyse(&["/app/main"]);
    assert_eq!(
        (judge(&graph, "old_speak").reason, judge(&graph, "new_speak").reason),
        (ReachReason::Path, ReachReason::FunctionDead)
    );
}

#[test]
fn a_missing_library_may_call_anything() {
    let sandbox = Sandbox::new();
    sandbox.compile("/app/libgone.so", SHARED, &says("gone"));
    sandbox.compile(
        "/app/main",
        "-rdynamic -Lapp -lgone",
        "void speak(void); void hook(void) { puts(\"hook\"); } int main() { speak(); }",
    );
    let (closure, graph) = sandbox.analyse(&["/app/main"]);
    assert_eq!(closure.open_doors, ["/app/main needs libgone.so, which the image lacks"]);
    assert_eq!(judge(&graph, "hook").reason, ReachReason::PossiblePath);
}

#[test]
fn dlopen_counts_only_where_it_is_live() {
    let sandbox = Sandbox::new();
    sandbox.compile("/usr/lib/server/extra.so", SHARED, &says("extra"));
    sandbox.compile("/opt/other/unrelated.so", SHARED, &says("unrelated"));
    let source = |body: &str| {
        format!("void *load(char *name) {{ return dlopen(name, RTLD_NOW); }} int main(int n, char **a) {{ {body} }}")
    };
    sandbox.compile("/app/server", "", &source(""));
    assert_eq!(state(&sandbox.analyse(&["/app/server"]).0, "/usr/lib/server/extra.so"), None);
    sandbox.compile("/app/server", "", &source("load(a[1]);"));
    let (closure, graph) = sandbox.analyse(&["/app/server"]);
    assert_eq!(
        (state(&closure, "/usr/lib/server/extra.so"), state(&closure, "/opt/other/unrelated.so")),
        (Some(LoadState::MaybeLoaded), None)
    );
    assert_eq!(judge(&graph, "speak").reason, ReachReason::MaybeLoaded);
    assert_eq!(
        state(&sandbox.analyse(&["/app/server", "--load=/opt/other/unrelated.so"]).0, "/opt/other/unrelated.so"),
        Some(LoadState::MaybeLoaded)
    );
}

#[test]
fn a_plug_in_is_found_through_a_format_or_the_caller_of_a_loading_library() {
    let sandbox = Sandbox::new();
    for path in ["/lib/libcodec_zip.so", "/lib/libnamed.so", "/opt/filters/blur.so", "/lib/libidle.so"] {
        sandbox.compile(path, SHARED, &says("plug-in"));
    }
    sandbox.compile("/lib/libopen.so", SHARED, "void open_module(char *name) { dlopen(name, RTLD_NOW); }");
    let middle = "void run(char *kind) { char name[99]; sprintf(name, \"libcodec_%s.so\", kind); open_module(name);
        sprintf(name, \"/opt/filters/%s\", kind); open_module(name); open_module(\"libnamed.so\"); }";
    sandbox.compile("/lib/libmiddle.so", "-shared -fPIC -Llib -lopen", middle);
    sandbox.compile("/app/main", "-Llib -lmiddle -Wl,-rpath-link,lib", "int main(int n, char **a) { run(a[1]); }");
    let closure = sandbox.analyse(&["/app/main"]).0;
    let states = ["/lib/libcodec_zip.so", "/lib/libnamed.so", "/opt/filters/blur.so", "/lib/libidle.so"]
        .map(|path| state(&closure, path).is_some());
    assert_eq!(states, [true, true, true, false]);
}

#[test]
fn a_name_that_depends_on_a_branch_is_not_a_constant() {
    let sandbox = Sandbox::new();
    ["/lib/liba.so", "/lib/libb.so"].iter().for_each(|path| sandbox.compile(path, SHARED, &says("either")));
    sandbox.compile("/app/main", "-O2", "int main(int n) { const char *name = \"liba.so\"; if (n > 1) { puts(\"\"); name = \"libb.so\"; } dlopen(name, 2); }");
    let (closure, _) = sandbox.analyse(&["/app/main"]);
    assert!(state(&closure, "/lib/liba.so").is_some() && state(&closure, "/lib/libb.so").is_some());
}

#[test]
fn a_lookup_by_an_unknown_name_rules_out_no_export() {
    let sandbox = Sandbox::new();
    sandbox.compile("/app/main", "", "int main(int n, char **a) { ((void (*)(void))dlsym(RTLD_DEFAULT, a[1]))(); }");
    assert_eq!(judge(&sandbox.analyse(&["/app/main"]).1, "strfry").reason.class(), Reachability::Unknown);
}

#[test]
fn programs_that_are_started_join_the_closure() {
    let sandbox = Sandbox::new();
    ["/bin/sh", "/bin/helper", "/bin/named", "/bin/idle"]
        .iter()
        .for_each(|path| sandbox.compile(path, "", "int main() {}"));
    sandbox.compile("/app/main", "", "int main() { system(\"helper --now\"); }");
    let (closure, _) = sandbox.analyse(&["/app/main"]);
    assert_eq!((state(&closure, "/bin/helper"), closure.open_doors.len()), (Some(LoadState::Loaded), 0));
    sandbox.compile("/app/main", "", "int main() { execl(\"/bin/sh\", \"sh\", \"-c\", \"helper --now\", NULL); }");
    let (closure, _) = sandbox.analyse(&["/app/main"]);
    assert_eq!((state(&closure, "/bin/helper"), closure.open_doors.len()), (Some(LoadState::MaybeLoaded), 1));
    for flags in ["", "-static -s"] {
        sandbox.compile(
            "/app/main",
            flags,
            "char *volatile name = \"/bin/named\"; int main(int n, char **a) { execv(name, a); }",
        );
        let (closure, _) = sandbox.analyse(&["/app/main"]);
        assert_eq!(
            (state(&closure, "/bin/named"), state(&closure, "/bin/idle")),
            (Some(LoadState::MaybeLoaded), None),
            "{flags}"
        );
        assert!(closure.open_doors[0].starts_with("/app/main calls exec"), "{flags}");
    }
}

#[test]
fn pointers_are_found_however_the_file_is_linked() {
    let sandbox = Sandbox::new();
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
        sandbox.compile("/app/main", flags, source);
        let graph = sandbox.analyse(&["/app/main"]).1;
        assert_eq!(
            (judge(&graph, "target").reason, judge(&graph, "unused").reason),
            (ReachReason::PossiblePath, ReachReason::FunctionDead),
            "{flags}"
        );
    }
}

#[test]
fn a_jump_into_padding_runs_on_into_the_next_function() {
    let sandbox = Sandbox::new();
    let code = "start: jmp 1f; call idle; idle: ret; nop; 1: nop; jmp hidden";
    let hidden = "void hidden(void) { puts(\"ran\"); }";
    sandbox.compile("/app/main", "", &format!("{hidden} __asm__(\".text; {code}\"); int main() {{ start(); }}"));
    assert_eq!(sandbox.run("app/main"), "ran\n");
    assert_ne!(judge(&sandbox.analyse(&["/app/main"]).1, "hidden").reason.class(), Reachability::NotProvenReachable);
}

#[test]
fn a_name_from_prose_never_rules_a_finding_out() {
    let sandbox = Sandbox::new();
    sandbox.compile("/app/main", "", "void unused(void) { puts(\"unused\"); } int main() {}");
    let graph = sandbox.analyse(&["/app/main"]).1;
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
    let sandbox = Sandbox::new();
    sandbox.compile("/app/main", "", "static void hidden(void) { puts(\"hidden\"); } int main() { hidden(); }");
    sandbox.run("cd app; objcopy --only-keep-debug main mini; xz mini; strip main; objcopy --add-section .gnu_debugdata=mini.xz main");
    assert_eq!(judge(&sandbox.analyse(&["/app/main"]).1, "hidden").reason, ReachReason::Path);
}

#[test]
fn a_transcript_agrees_with_objdump() {
    let sandbox = Sandbox::new();
    sandbox.compile("/app/main", "", "void inner(void) { puts(\"x\"); } int main() { inner(); }");
    let witness = judge(&sandbox.analyse(&["/app/main"]).1, "inner").witness.unwrap();
    let site = witness.frames[1].call_site.as_ref().unwrap();
    let line = sandbox.run("objdump -d app/main | grep 'call.*<inner>'");
    let words: Vec<_> = line.split_whitespace().collect();
    assert_eq!((format!("{:x}:", site.address.0), &site.bytes), (words[0].to_owned(), &words[1..6].concat()));
    assert_eq!(site.text, format!("call 0x{}", words[7]));
}

#[derive(Default)]
struct Counting(Mutex<(HashMap<String, Vec<u8>>, usize)>);

impl Memo for Counting {
    fn get(&self, key: &str) -> Option<bytes::Bytes> {
        self.0.lock().unwrap().0.get(key).cloned().map(Into::into)
    }

    fn put(&self, key: &str, value: &[u8]) -> std::io::Result<()> {
        let mut memo = self.0.lock().unwrap();
        memo.0.insert(key.to_owned(), value.to_vec());
        memo.1 += 1;
        Ok(())
    }
}

#[test]
fn a_binary_is_analysed_once_and_a_damaged_memo_is_rebuilt() {
    let (sandbox, memo) = (Sandbox::new(), Counting::default());
    sandbox.compile("/app/main", "", "int main() {}");
    let run = || {
        analyse(&HostDir::new(sandbox.root()), &Launch { cmd: vec!["/app/main".into()], ..Launch::default() }, &memo)
            .unwrap()
    };
    let (first, written) = (run(), memo.0.lock().unwrap().1);
    assert!(run() == first && memo.0.lock().unwrap().1 == written && written == memo.0.lock().unwrap().0.len());
    memo.0.lock().unwrap().0.values_mut().for_each(|value| value.truncate(value.len() / 2));
    assert!(run() == first && CallGraph::from_bytes(&first.1.to_bytes().unwrap()).unwrap() == first.1);
}
