//! `sink`, read back by DuckDB and by psql from a real PostgreSQL.

use super::{configure, image, import_day, let_a_second_pass, with_advisories};
use crate::harness::servers::{self, Process, free_address};
use crate::harness::*;
use serde_json::{Value, json};
use std::process::Command;
use std::time::Duration;

const SCANS: &str = "select scan_id, revision, score, proof_root, image from scans order by scan_id";
const FINDINGS: &str = "select scan_id, id, score, status, proof_ref from findings order by scan_id, id";
/// How many rows each table has, and how many different ones.
const COUNTS: &str = "select (select count(*) from revisions) as a,
    (select count(*) from (select distinct scan_id, revision from revisions) as once) as b,
    (select count(*) from manifests) as c, (select count(*) from bundles) as d, (select count(*) from finding_changes) as e,
    (select count(*) from (select distinct scan_id, revision, finding_key from finding_changes) as once) as f,
    (select count(*) from requests) as g, (select count(*) from open_unknowns) as h";

struct Postgres {
    url: String,
    _server: Process,
    _directory: tempfile::TempDir,
}

impl Postgres {
    fn start() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let address = free_address();
        let programs = tool("sh", &["-c", "ls -d /usr/lib/postgresql/*/bin | tail -n 1"]);
        // The server refuses to run as root.
        let user = if tool("id", &["-u"]).trim() == "0" {
            "setpriv --reuid postgres --regid postgres --clear-groups"
        } else {
            ""
        };
        let script = format!(
            "PATH={}:$PATH; chmod 777 .; echo 'p@ss word' >password
             {user} initdb -D data -U me -A scram-sha-256 --pwfile password -E UTF8 --no-sync
             exec {user} postgres -D data -h 127.0.0.1 -p {} -k '' -F",
            programs.trim(),
            address.rsplit(':').next().unwrap()
        );
        let log = directory.path().join("log");
        let server = Process::start(Command::new("sh").args(["-ec", &script]).current_dir(&directory), &log);
        eventually("PostgreSQL", 120, || {
            std::fs::read_to_string(&log).unwrap().contains("ready to accept").then_some(())
        });
        Self {
            url: format!("postgresql://me:p%40ss%20word@{address}/postgres"),
            _server: server,
            _directory: directory,
        }
    }

    fn query(&self, query: &str) -> Value {
        let rows = format!(
            "select coalesce(json_agg((select json_agg(value) from json_each(to_json(answer)))), '[]') from ({query}) as answer"
        );
        serde_json::from_str(&tool("psql", &["-XAtq", &self.url, "-c", "set search_path to proofline", "-c", &rows]))
            .unwrap()
    }
}

fn duckdb(sandbox: &Sandbox, kind: &str, queries: &[&str]) -> Value {
    let folder = text(sandbox.path("lake"));
    let script = format!("{kind}.sql");
    serde_json::from_str(&oracle("query_duckdb.py", &[&[folder.as_str(), &script], queries].concat())).unwrap()
}

/// What the catalog says that the sinks must hold.
struct Expected {
    /// The rows of `SCANS`.
    scans: Value,
    /// The rows of `FINDINGS`.
    findings: Value,
    /// How many unknowns are open.
    unknowns: usize,
}

fn expected(sandbox: &Sandbox) -> Expected {
    let mut scans = items(&sandbox.json(&["score", "list"])).to_vec();
    let mut findings = Vec::new();
    let mut unknowns = 0;
    scans.sort_by_key(|scan| scan["scanId"].to_string());
    for scan in &scans {
        let report = sandbox.json(&["score", "show", string(&scan["scanId"])]);
        for finding in items(&report["findings"]) {
            findings.push(json!([
                scan["scanId"],
                finding["id"],
                finding["score"],
                finding["status"],
                finding["proofRef"]
            ]));
        }
        unknowns += items(&report["unknowns"]).len();
    }
    findings.sort_by_key(Value::to_string);
    let row = |scan: &Value| json!([scan["scanId"], scan["revision"], scan["score"], scan["proofRoot"], scan["image"]]);
    Expected { scans: scans.iter().map(row).collect(), findings: findings.into(), unknowns }
}

#[test]
fn sinks_that_are_killed_and_restarted_agree_with_the_catalog_and_repeat_no_row() {
    let mut sandbox = with_advisories(Sandbox::new());
    let postgres = Postgres::start();
    let mut rng = Rng::new(7);
    configure(&mut sandbox, "[retention]\nshort = ['*:image-0']\nshort_days = 0");
    let lake = text(sandbox.path("lake"));
    let sinks = [["sink", "parquet", &lake], ["sink", "ndjson", &lake], ["sink", "postgres", &postgres.url]];
    for round in 0..10 {
        let tag = if round == 9 { "it's \"quoted\" \\ é".into() } else { format!("image-{round}") };
        let image = image(&mut sandbox, &tag, &["alpha", "beta"]);
        sandbox.scan(&image);
        import_day(&sandbox, round + 1, &format!("0.{round}1"));
        for sink in &sinks {
            // The kill falls anywhere in a run as long as that of a sink that keeps up.
            let started = std::time::Instant::now();
            sandbox.run(&["sink", sink[1].replace("postgres", "parquet").as_str(), "pace"]).ok();
            let _killed = Process::start(&mut sandbox.command(sink), &sandbox.path("sink.log"));
            std::thread::sleep(Duration::from_micros(rng.below(started.elapsed().as_micros() as u64 * 3 / 2)));
        }
    }
    let withdrawn =
        json!({"id": "CVE-2001-0002", "modified": "2002-01-01T00:00:00Z", "withdrawn": "2002-01-01T00:00:00Z"});
    let mut newer = advisory("CVE-2001-0001", "alpha");
    newer["modified"] = withdrawn["modified"].clone();
    sandbox.write("osv/CVE-2001-0001.json", newer.to_string());
    sandbox.write("osv/CVE-2001-0002.json", withdrawn.to_string());
    sandbox.run(&["feeds", "import", &text(sandbox.path("osv"))]).ok();
    let_a_second_pass();
    assert_eq!(sandbox.json(&["gc"])["retiredScans"], 1);

    let Expected { scans, findings, unknowns } = expected(&sandbox);
    assert_eq!(items(&scans).len(), 9);
    assert_eq!(items(&findings).len(), 9);
    // Image N is scanned once, sees 10 − N days, and then the withdrawal: 75 revisions. Each first has two changes.
    let all = json!([scans, findings, [[75, 75, 75, 75, 85, 85, 10, unknowns]]]);
    for again in [None, Some("--rebuild")] {
        for sink in &sinks {
            sandbox.run(&[&sink[..], again.as_slice()].concat()).ok();
        }
        assert_eq!(duckdb(&sandbox, "parquet", &[SCANS, FINDINGS, COUNTS]), all);
        assert_eq!(duckdb(&sandbox, "ndjson", &[SCANS, FINDINGS, COUNTS]), all);
        assert_eq!(json!([SCANS, FINDINGS, COUNTS].map(|query| postgres.query(query))), all);
    }
    assert!(sinks.iter().all(|sink| sandbox.json(sink)["rows"] == 0));

    let manual = std::fs::read_to_string(repository().join("docs/analytics.md")).unwrap();
    let mut queries = Vec::new();
    for block in manual.split("```sql\n").skip(1) {
        let (query, _) = block.split_once(";\n```").unwrap();
        queries.push(query);
    }
    let answers = duckdb(&sandbox, "parquet", &queries);
    for (query, answer) in queries.iter().zip(items(&answers)) {
        assert!(!items(answer).is_empty(), "{query}");
        assert_eq!(items(answer).len(), items(&postgres.query(query)).len(), "{query}");
    }
    assert!(queries.len() >= 3);

    let another = Sandbox::new();
    for sink in &sinks {
        another.run(sink).refuses("it was filled from another log");
    }
    let refusal = sandbox.run(&["sink", "postgres", &postgres.url.replace("p%40ss", "wrong")]).exits(2).stderr;
    assert!(refusal.contains("password authentication failed"), "{refusal}");
    assert!(!refusal.contains("wrong"), "{refusal}");
}

#[test]
fn a_sink_follows_kafka_into_s3() {
    let mut deployment = crate::kafka::Deployment::new();
    let (_s3, section) = servers::s3(&deployment.sandbox);
    configure(&mut deployment.sandbox, &section);
    let _worker = deployment.worker("all", &["all"], "data");
    let sandbox = &mut deployment.sandbox;
    let arguments = ["sink", "parquet", "s3://blobs/lake", "--follow", "--interval", "1"];
    let mut follower = Process::start(&mut sandbox.command(&arguments), &sandbox.path("sink.log"));
    sandbox.import_samples();
    let endpoint = section.split("endpoint = 'http://").nth(1).unwrap().split('\'').next().unwrap().to_owned();
    let download = format!(
        "import boto3, os\ns3 = boto3.client('s3', 'us-east-1', endpoint_url='http://{endpoint}', aws_access_key_id='test', aws_secret_access_key='test')\n\
         for key in [item['Key'] for item in s3.list_objects_v2(Bucket='blobs', Prefix='lake/').get('Contents', [])]:\n  \
         path = '{}/' + key; os.makedirs(os.path.dirname(path), exist_ok=True); s3.download_file('blobs', key, path)",
        text(sandbox.path(""))
    );
    for number in 0..2 {
        let image = sandbox.numbered_image(number);
        sandbox.scan(&image);
    }
    let Expected { scans, findings, .. } = expected(sandbox);
    eventually("the sink to catch up", 120, || {
        tool("python3", &["-c", &download]);
        if !sandbox.path("lake/_parquet.json").exists() {
            return None;
        }
        let stored = duckdb(sandbox, "parquet", &[SCANS, FINDINGS]);
        (stored == json!([scans, findings])).then_some(())
    });
    follower.signal("TERM");
    assert_eq!(follower.child.wait().unwrap().code(), Some(0));
}
