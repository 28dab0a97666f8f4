//! The disk fills at one point after another of an import or a scan. The error says so, and with room all goes on.

use super::*;
use std::io::{BufRead, BufReader};

/// Runs a command with this many bytes free, or with plenty.
type OnDisk<'a> = &'a dyn Fn(Option<u64>, &[&str]) -> CommandOutput;

struct FullDiskTest {
    sandbox: Sandbox,
    images: [String; 2],
    feed: String,
}

impl FullDiskTest {
    fn new(program_bytes: usize) -> Self {
        let mut sandbox = Sandbox::new();
        let images = [small_image(&mut sandbox, "earlier", 0), small_image(&mut sandbox, "later", program_bytes)];
        let feed = sandbox.write("epss.csv", epss(1, &[("CVE-2001-0001", "0.4")]));
        Self { sandbox, images, feed }
    }

    /// `reset` empties the data directory. Each of `rooms` is tried, until one is enough.
    fn sweep(&self, run: OnDisk, reset: &dyn Fn(), rooms: impl Iterator<Item = u64> + Clone) {
        let samples = text(repository().join("fixtures/sample/advisories"));
        let steps = [&["feeds", "import", &self.feed][..], &scan_arguments(&self.images[1])];
        let prepare = || {
            reset();
            run(None, &["feeds", "import", &samples]).ok();
            run(None, &scan_arguments(&self.images[0])).ok().json()
        };
        let earlier = prepare();
        run(None, steps[0]).ok();
        let expected = run(None, steps[1]).ok().json();
        for starved in 0..steps.len() {
            let mut failures = 0;
            for room in rooms.clone() {
                prepare();
                for step in &steps[..starved] {
                    run(None, step).ok();
                }
                let CommandOutput { code, stderr, .. } = run(Some(room), steps[starved]);
                let is_clear = code == Some(2) && stderr.contains("No space left on device");
                assert!(is_clear || code == Some(0), "{:?} with {room} bytes: {code:?} {stderr}", steps[starved]);
                let again: Vec<_> = steps[starved..].iter().map(|step| run(None, step).ok()).collect();
                assert_eq!(root(&again.last().unwrap().json()), root(&expected), "with {room} bytes");
                run(None, &["score", "replay", string(&earlier["scanId"]), "--revision", "1"]).ok();
                run(None, &["ledger", "verify"]).ok();
                if !is_clear {
                    break;
                }
                failures += 1;
            }
            println!("{:?} ran out of room at {failures} points", steps[starved]);
            assert!(failures > 0, "{:?} never ran out of room", steps[starved]);
        }
    }
}

#[test]
fn a_disk_that_fills_is_named_and_nothing_is_lost() {
    let test = FullDiskTest::new(0);
    let sandbox = &test.sandbox;
    let source = repository().join("tests/end_to_end/hard_input/full_disk.c");
    tool("cc", &["-shared", "-fPIC", "-o", &text(sandbox.path("full_disk.so")), &text(source)]);
    let preload = format!("LD_PRELOAD={}", text(sandbox.path("full_disk.so")));
    let run = |room: Option<u64>, arguments: &[&str]| match room {
        Some(room) => run_through(sandbox, &["timeout", "60", "env", &preload, &format!("ROOM={room}")], arguments),
        None => sandbox.run(arguments),
    };
    let rooms = std::iter::successors(Some(0), |room| Some(room + room / 3 + 2000));
    test.sweep(&run, &|| drop(std::fs::remove_dir_all(sandbox.path("data"))), rooms);
}

#[test]
#[ignore = "mounts a file system in a namespace of its own, which many machines forbid, and takes minutes"]
fn a_real_file_system_that_fills_is_named_and_nothing_is_lost() {
    // Its copies, in the cache and as a blob, need more than the room that opening insists on.
    let test = FullDiskTest::new(1_000_000);
    let sandbox = &test.sandbox;
    let data = text(test.sandbox.path("data"));
    let mount = r#"mkdir "$0" && mount -t tmpfs -o size=16m none "$0" && echo mounted && read -r _"#;
    let mut holder = Command::new("unshare");
    holder.args(["--map-root-user", "--mount", "sh", "-c", mount, &data]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut holder = holder.spawn().unwrap();
    let is_mounted = BufReader::new(holder.stdout.take().unwrap()).lines().next().is_some();
    assert!(is_mounted, "this machine does not let a test mount a tmpfs in a namespace of its own");
    let process = holder.id().to_string();
    let enter = ["nsenter", "--target", &process, "--user", "--mount", "--preserve-credentials", "timeout", "60"];
    let shell = |script: &str| {
        tool(enter[0], &[&enter[1..], &["sh", "-c", script, &data]].concat());
    };
    let run = |room: Option<u64>, arguments: &[&str]| {
        let script = match room {
            Some(room) => format!(r#"cat /dev/zero >"$0/ballast"; truncate -s -{room} "$0/ballast""#),
            None => r#"rm -f "$0/ballast""#.into(),
        };
        shell(&script);
        run_through(sandbox, &enter, arguments)
    };
    let rooms = [0, 8192, 40_960].into_iter().chain((1 << 20..).step_by(20_480));
    test.sweep(&run, &|| shell(r#"rm -rf "$0"/*"#), rooms);
    drop(holder.stdin.take());
    holder.wait().unwrap();
}
