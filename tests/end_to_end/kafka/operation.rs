//! Running a deployment: workers, S3, other clients, metrics, and what is refused.

use super::{Deployment, PROCESSORS};
use crate::harness::servers::{self, Process, brokers, free_address, http};
use crate::harness::*;
use proofline_core::testing::contract::all_events;
use proofline_core::{Log, Outgoing, Record};
use proofline_schemas::events::LayerExtracted;
use serde_json::{Value, json};
use std::time::Instant;

/// One process for each processor, each with a directory of its own, and blobs on S3.
fn separate_workers_give_the_embedded_roots(images: &[String], import: impl Fn(&Sandbox)) {
    let embedded = Sandbox::new();
    let sandbox = Sandbox::new();
    let (_s3, section) = servers::s3(&sandbox);
    let deployment = Deployment::on(sandbox, brokers(), &section, 2);
    let workers = PROCESSORS.map(|name| deployment.worker(name, &[name], name));
    import(&embedded);
    import(&deployment.sandbox);
    for image in images {
        assert_eq!(deployment.sandbox.scan(image), embedded.scan(image));
        deployment.sandbox.run(&["score", "replay", image]).ok();
    }
    assert!(PROCESSORS.iter().chain(&["data"]).all(|name| !deployment.sandbox.path(name).join("blobs").exists()));
    for worker in &workers {
        worker.process.signal("TERM");
    }
    for mut worker in workers {
        assert_eq!(worker.process.child.wait().unwrap().code(), Some(0));
    }
}

#[test]
fn the_sample_image_gets_the_embedded_log_s_report() {
    let sandbox = Sandbox::new();
    separate_workers_give_the_embedded_roots(&[sandbox.sample_image()], Sandbox::import_samples);
}

#[cfg(feature = "shared-data")]
#[test]
fn the_five_real_images_get_the_embedded_log_s_reports() {
    use crate::real_images::{import_real_feeds, real_image};
    separate_workers_give_the_embedded_roots(
        &["base", "curl", "nginx", "redis", "apps"].map(real_image),
        import_real_feeds,
    );
}

#[test]
fn two_extract_workers_analyse_a_layer_shared_by_fifty_images_once() {
    let mut deployment = Deployment::new();
    let extractors = ["first", "second"].map(|name| deployment.worker(name, &["extract"], "data"));
    let _resolver = deployment.worker("resolve", &["resolve"], "data");
    let extractors = extractors.map(super::Worker::ready);
    eventually("each extract worker to get a task", 60, || {
        ["first", "second"].iter().all(|name| deployment.worker_log(name).contains("the task is running")).then_some(())
    });
    for number in 0..50 {
        let image = deployment.sandbox.numbered_image(number);
        deployment.sandbox.run(&["scan", &image, "--no-wait"]).ok();
    }
    let log = deployment.log();
    eventually("every layer", 120, || (all_events::<LayerExtracted>(&log).len() == 100).then_some(()));
    let analysed = extractors.map(|worker| worker.total("proofline_layers_analyzed_total") as u64);
    assert_eq!(analysed[0] + analysed[1], 51, "{analysed:?}");
    assert!(!analysed.contains(&0), "{analysed:?}");
    assert_eq!(find(&deployment.sandbox.json(&["topology", "status"]), "processor", "extract")["tasks"], 2);
    assert!(
        find(&deployment.sandbox.json(&["topology", "status"]), "processor", "entropy")["lag"].as_i64() >= Some(100)
    );
}

#[test]
fn another_client_decodes_every_topic_and_prometheus_scrapes_the_worker() {
    let mut deployment = Deployment::new();
    let worker = deployment.worker("all", &["all"], "data").ready();
    let image = deployment.sandbox.numbered_image(1);
    let sandbox = &deployment.sandbox;
    let scan = sandbox.scan(&image)["scanId"].clone();
    sandbox.import_samples();
    assert_eq!(sandbox.scan(&image)["revision"], 2);
    sandbox.run(&["policy", "set", &sandbox.write("policy.yaml", "verdict: {block: 0.9}")]).ok();
    sandbox.run(&["evidence", "add", "waivers", &sandbox.write("waivers", "SAMPLE-0002")]).ok();
    assert_eq!(sandbox.json(&["score", "show", string(&scan)])["revision"], 4);
    let log = deployment.worker_log("all");
    assert!(log.lines().any(|line| serde_json::from_str::<Value>(line).unwrap()["span"]["scan_id"] == scan));

    // A record that is no event, under the scan's key.
    let record = Record { key: string(&scan).into(), value: "not Avro".into(), context: None };
    let partition = deployment.log().topology().partition_of_key(&record.key);
    deployment.log().append(vec![Outgoing { topic: "uncertainty-assessed".into(), partition, record }]).unwrap();
    let letter =
        || eventually("a dead letter", 60, || items(&sandbox.json(&["dead-letters", "list"])).first().cloned());
    assert_eq!(letter()["processor"], json!("score"));
    assert_eq!(letter()["scanId"], scan);
    let first = letter()["id"].clone();
    sandbox.run(&["dead-letters", "retry", string(&first)]).ok();
    eventually("the retry to fail again", 60, || {
        let letters = sandbox.json(&["dead-letters", "list"]);
        (items(&letters).len() == 1 && letters[0]["id"] != first).then_some(())
    });

    let retention = std::fs::read_to_string(sandbox.path("config.toml")).unwrap() + "[retention]\ndefault_days = 0";
    eventually("the scan to be retired", 60, || {
        let done = sandbox.json(&["gc", "--config", &sandbox.write("gc.toml", &retention)]);
        (done["retiredScans"] == 1).then_some(())
    });

    let schemas = text(repository().join("schemas/avro"));
    let counts: Value =
        serde_json::from_str(&oracle("decode_topics.py", &[brokers(), &deployment.prefix, &schemas])).unwrap();
    // The test of replay on Kafka makes and decodes these.
    let audited = ["SigningRequested", "SubmissionRequested", "LedgerSnapshotTaken"];
    let events = proofline_schemas::events::NAMES.iter().filter(|event| !audited.contains(event));
    let undecoded: Vec<_> = events.filter(|event| counts.get(event).is_none()).collect();
    assert!(undecoded.is_empty(), "{undecoded:?} in {counts}");
    assert_eq!(counts["not an event"], json!(2), "{counts}");

    let address = free_address();
    let rules = text(repository().join("deploy/prometheus/alerts.yml"));
    let scrape = format!(
        "scrape_configs: [{{job_name: proofline, scrape_interval: 1s, static_configs: [{{targets: ['{}']}}]}}]",
        worker.address
    );
    let config = sandbox.write("prometheus.yml", format!("rule_files: ['{rules}']\n{scrape}\n"));
    tool("promtool", &["check", "config", &config]);
    tool("promtool", &["test", "rules", &text(repository().join("deploy/prometheus/alerts-test.yml"))]);
    let mut command = std::process::Command::new("prometheus");
    command.args(["--config.file", &config, "--web.listen-address", &address]);
    command.args(["--storage.tsdb.path", &text(sandbox.path("tsdb"))]);
    let _prometheus = Process::start(&mut command, &sandbox.path("prometheus.log"));
    let query = |expression: &str| {
        let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let response = http("GET", &address, &format!("/api/v1/query?query={encoded}"))?;
        let answer: Value = serde_json::from_str(&response.body).ok()?;
        answer["data"]["result"][0]["value"][1].as_str().map(str::to_owned)
    };
    assert_eq!(eventually("a scrape", 90, || query("sum(scanner_queue_deadletter_total)")), "2");
    let dashboard: Value =
        serde_json::from_slice(&std::fs::read(repository().join("deploy/grafana/dashboard.json")).unwrap()).unwrap();
    for expression in items(&dashboard["panels"]).iter().flat_map(|panel| column(&panel["targets"], "expr")) {
        eventually(expression, 60, || query(expression));
    }
    assert_eq!(http("GET", &worker.address, "/healthz").unwrap().status, 200);
}

#[test]
fn workers_refuse_topics_that_would_break_replay() {
    let deployment = Deployment::new();
    let sandbox = &deployment.sandbox;
    let prefix = &deployment.prefix;
    assert_eq!(sandbox.json(&["topology", "apply"])["created"], json!([]));
    sandbox.run(&["topology", "apply", "--partitions", "5"]).refuses("the topics have 2 partitions");
    sandbox
        .run(&["run", "score", "--signing-key", "absent.pem", "--log-level", "error"])
        .refuses("there is no signing key");
    oracle("alter_topics.py", &[brokers(), &format!("{prefix}score-ledger"), &format!("{prefix}rescores")]);
    eventually("the broker to show both changes", 30, || {
        let refusal = sandbox.run(&["topology", "apply"]).stderr;
        let names_retention = refusal.contains("retention.ms=60000 and must have -1");
        let names_partitions = refusal.contains("has 3 partitions and must have 2");
        (names_retention && names_partitions).then_some(())
    });
    sandbox.run(&["run", "extract", "--log-level", "error"]).refuses("these topics would break replay");
}

#[test]
fn a_broker_that_cannot_be_reached_is_an_error_within_fifteen_seconds() {
    let sandbox = Sandbox::new();
    let closed = free_address();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = silent.local_addr().unwrap().to_string();
    let tls = sandbox.write("tls.toml", "[kafka.client]\nsecurity.protocol = 'SSL'\n");
    let cases: [(&[&str], &str); 4] = [
        (&["score", "list", "--brokers", &closed], "Connection refused"),
        (&["topology", "apply", "--brokers", &silent], "cannot reach the Kafka brokers"),
        (&["run", "all", "--brokers", &closed], "cannot reach the Kafka brokers"),
        // The setting reaches the client, which then speaks TLS to a port that does not.
        (&["feeds", "list", "--brokers", brokers(), "--config", &tls], "SSL"),
    ];
    let started = Instant::now();
    let running = cases.map(|(arguments, cause)| (sandbox.command(arguments).spawn().unwrap(), cause));
    for (child, cause) in running {
        CommandOutput::from(child.wait_with_output().unwrap()).refuses(cause);
    }
    assert!(started.elapsed().as_secs() < 15);
    let unused = sandbox.write("unused.toml", format!("kafka.prefix = '{}'", super::unique_prefix()));
    sandbox.run(&["score", "list", "--brokers", brokers(), "--config", &unused]).refuses("proofline topology apply");
}
