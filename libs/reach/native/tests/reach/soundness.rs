//! Real programs do real work under an instruction tracer. No instruction that runs may have been ruled out.

use crate::root::{LANGUAGES, TestRoot, analyse_in, shell};
use proofline_callgraph::CallGraph;
use proofline_schemas::callgraph::FileFunctions;
use proofline_schemas::reach::Reachability;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

/// Link-time addresses, by the file's real path on this machine.
type Executed = BTreeMap<PathBuf, BTreeSet<u64>>;

const WORK: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../fixtures/corpus/workloads.sh");

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text.trim().trim_end_matches([',', ':']).trim_start_matches("0x"), 16).ok()
}

fn unpack(image: &str) -> (tempfile::TempDir, PathBuf) {
    let scratch = tempfile::tempdir().unwrap();
    let images = std::env::var("PROOFLINE_IMAGES").expect("PROOFLINE_IMAGES names the layout");
    shell(
        scratch.path(),
        &[("IMAGE", &format!("{images}:{image}"))],
        "umoci raw unpack --rootless --image \"$IMAGE\" root",
    );
    let root = scratch.path().canonicalize().unwrap().join("root");
    (scratch, root)
}

fn files_named(directory: &Path, prefix: &str) -> Vec<String> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.file_name().unwrap().to_string_lossy().starts_with(prefix));
    paths
        .collect::<BTreeSet<_>>()
        .iter()
        .map(|path| String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned())
        .collect()
}

/// Gives an address to the file that was loaded last below it.
fn place(executed: &mut Executed, bases: &BTreeMap<u64, PathBuf>, address: u64) {
    if let Some((base, path)) = bases.range(..=address).next_back().filter(|(base, _)| address - **base < 1 << 27) {
        executed.entry(path.clone()).or_default().insert(address - base);
    }
}

/// callgrind names the file of an instruction in `.text`. For the rest, valgrind's log says where each file is.
fn callgrind(directory: &Path) -> Executed {
    let mut executed = Executed::new();
    for (log, profile) in files_named(directory, "valgrind.").iter().zip(files_named(directory, "callgrind.")) {
        let mut path = None;
        let mut bases = BTreeMap::new();
        for line in log.lines() {
            if let Some((_, name)) = line.split_once("Reading syms from ") {
                path = Some(PathBuf::from(name));
            } else if let Some((linked, loaded)) =
                line.split_once("svma ").and_then(|(_, rest)| rest.split_once(" avma "))
            {
                bases.extend(path.take().map(|path| (hex(loaded).unwrap() - hex(linked).unwrap(), path)));
            }
        }

        let mut object = "";
        for line in profile.lines() {
            match (line.strip_prefix("ob="), line.strip_prefix("0x").and_then(|line| hex(line.split(' ').next()?))) {
                (Some(name), _) => object = name,
                (_, Some(address)) if object == "???" => place(&mut executed, &bases, address),
                (_, Some(address)) => {
                    executed.entry(object.into()).or_default().insert(address);
                }
                _ => {}
            }
        }
    }
    executed.retain(|path, _| !path.to_string_lossy().contains("/valgrind/"));
    executed
}

/// qemu logs each instruction as it is first translated, and each system call, which shows where files are mapped.
fn qemu(directory: &Path, root: &Path, program: &str) -> Executed {
    use proofline_native::RootFs;
    let inside = proofline_native::HostDir::new(root);
    let real = |path: &str| {
        let path = path.strip_prefix(root.to_str().unwrap()).unwrap_or(path);
        inside.file(path).map_or(PathBuf::from(path), |file| root.join(&file.path[1..]))
    };
    let mut executed = Executed::new();
    for log in files_named(directory, "qemu.") {
        let mut bases = BTreeMap::new();
        let mut opened = None;
        let mut reserved = None;
        let loader = real("/lib/ld-linux-aarch64.so.1");
        let entry = |path: &Path| u64::from_le_bytes(fs::read(path).unwrap()[24..32].try_into().unwrap());
        for line in log.lines() {
            if let Some(address) = line.strip_prefix("start_code").and_then(hex) {
                bases.insert(address, real(program));
            } else if let Some(address) = line.strip_prefix("entry ").and_then(hex) {
                bases.insert(address - entry(&loader), loader.clone());
            } else if let Some((_, rest)) = line.split_once("openat(AT_FDCWD,\"") {
                opened = rest.split('"').next().map(real);
            } else if let Some((_, rest)) = line.split_once("mmap(")
                && line.contains("PROT_EXEC")
                && line.contains("MAP_DENYWRITE")
            {
                // A library's first segment is its code. The loader names its place, or lets the kernel choose.
                if rest.starts_with("NULL") {
                    reserved = opened.clone();
                } else {
                    reserved = None;
                    bases.extend(hex(rest.split(',').next().unwrap()).zip(opened.clone()));
                }
            } else if let Some(address) = line.strip_prefix("0x").and_then(|line| hex(line.split_once(':')?.0)) {
                place(&mut executed, &bases, address);
            }
            if let Some(address) = line.rsplit_once(" = 0x").and_then(|(_, address)| hex(address)) {
                bases.extend(reserved.take().map(|path| (address, path)));
            }
        }
    }
    executed
}

/// Fails on any executed instruction outside a live function. Gives the share of functions ruled out in the files
/// that really ran.
fn check(name: &str, root: &Path, graph: &CallGraph, executed: &Executed) -> f64 {
    let files: BTreeMap<PathBuf, FileFunctions> =
        graph.functions(LANGUAGES).into_iter().map(|file| (root.join(&file.path[1..]), file)).collect();
    let mut faults = BTreeSet::new();
    let mut functions = 0;
    let mut dead = 0;
    for (path, addresses) in executed {
        let Some(file) = files.get(path) else {
            faults.insert(format!("{} ran and is not in the closure", path.display()));
            continue;
        };
        for &address in addresses {
            let function =
                file.functions[..file.functions.partition_point(|function| function.start.0 <= address)].last();
            faults.extend(match function.filter(|function| address < function.end.0) {
                Some(function) if function.class != Reachability::NotProvenReachable => None,
                Some(function) => Some(format!("{} {} {:?} was ruled out", file.path, function.start, function.name)),
                None => Some(format!("{} {address:#x} is in no function", file.path)),
            });
        }
        functions += file.functions.len();
        dead += file.functions.iter().filter(|function| function.class == Reachability::NotProvenReachable).count();
    }
    let instructions = executed.values().map(BTreeSet::len).sum::<usize>();
    let share = dead as f64 / functions as f64;
    println!(
        "{name}: {instructions} instructions in {} files; {dead} of {functions} functions ruled out ({:.1}%)",
        executed.len(),
        100.0 * share
    );
    assert!(faults.is_empty(), "{name}: {} faults: {:#?}", faults.len(), faults.iter().take(30).collect::<Vec<_>>());
    assert!(instructions > 5000, "{name} did next to nothing");
    share
}

/// Runs one of the workloads, which calls `program` through `tracer`.
fn trace(root: &Path, program: &str, tracer: &str, command: &[&str]) -> f64 {
    let scratch = tempfile::tempdir().unwrap();
    let name = program.rsplit('/').next().unwrap();
    let variables = [("ROOT", root.to_str().unwrap()), ("PROGRAM", program), ("TRACER", tracer)];
    shell(scratch.path(), &variables, &format!("timeout 280 bash {WORK} {name}"));
    let mut executed = if tracer == "qemu" { qemu(scratch.path(), root, program) } else { callgrind(scratch.path()) };
    // What lies past a file's end is not its code: a regular expression compiled at run time, or qemu's signal return.
    for (path, addresses) in &mut executed {
        let is_fixed = shell(root, &[], &format!("readelf -h '{}'", path.display())).contains("EXEC (");
        addresses.split_off(&if is_fixed { u64::MAX } else { fs::metadata(path).unwrap().len() });
    }
    let command = if command.is_empty() { &[program] } else { command };
    check(name, root, &analyse_in(root, command).graph, &executed)
}

#[test]
fn curl_runs_nothing_that_was_ruled_out() {
    let (_scratch, root) = unpack("curl");
    assert!(trace(&root, "/usr/bin/curl", "callgrind", &[]) >= 0.25);
    let others = [
        "/usr/bin/openssl",
        "/usr/bin/tar",
        "/usr/bin/grep",
        "/usr/bin/sort",
        "/usr/bin/find",
        "/usr/bin/iconv",
        "/usr/bin/apt-cache",
    ];
    let shares = others.map(|program| trace(&root, program, "callgrind", &[]));
    assert!(shares.iter().filter(|&&share| share >= 0.3).count() > others.len() / 2);
    trace(&root, "/usr/bin/perl", "callgrind", &[]);
    trace(&root, "/usr/bin/bash", "callgrind", &["/usr/bin/bash", "-c", "true"]);
}

#[test]
fn redis_runs_nothing_that_was_ruled_out() {
    let (_scratch, root) = unpack("redis");
    assert!(trace(&root, "/usr/bin/redis-server", "callgrind", &[]) >= 0.3);
}

#[test]
fn nginx_and_its_modules_run_nothing_that_was_ruled_out() {
    let (_scratch, root) = unpack("nginx");
    let command = ["/start.sh", "nginx", "-g", "daemon off;"];
    trace(&root, "/usr/sbin/nginx", "callgrind", &command);
    let on_threads = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        let started = Instant::now();
        let stored = pool.install(|| analyse_in(&root, &command)).graph.to_bytes().unwrap();
        println!("nginx's graph on {threads} threads: {:?}, {} bytes", started.elapsed(), stored.len());
        stored
    };
    assert!(on_threads(1) == on_threads(4));
}

#[test]
fn arm64_runs_nothing_that_was_ruled_out() {
    let image = TestRoot::new();
    image.run(&format!(
        "rm -r lib*; mkdir lib; cp -a /usr/aarch64-linux-gnu/lib/*.so.* lib/
         aarch64-linux-gnu-g++ -O2 -s -pthread {}/../../../fixtures/corpus/src/exercise.cc -o app/exercise",
        env!("CARGO_MANIFEST_DIR")
    ));
    assert!(trace(&image.root().canonicalize().unwrap(), "/app/exercise", "qemu", &[]) >= 0.3);
}

/// The root is made with `mmdebstrap --arch=arm64 --variant=extract`, with curl, redis-server, openssl, and nginx and
/// its image-filter and xslt-filter modules.
#[test]
#[ignore = "needs Debian's arm64 packages unpacked in PROOFLINE_ARM64_ROOT"]
fn debian_on_arm64_runs_nothing_that_was_ruled_out() {
    let root = PathBuf::from(std::env::var("PROOFLINE_ARM64_ROOT").unwrap());
    for program in
        ["/usr/bin/curl", "/usr/bin/redis-server", "/usr/sbin/nginx", "/usr/bin/openssl", "/usr/bin/sort", "/bin/tar"]
    {
        trace(&root, program, "qemu", &[]);
    }
}
