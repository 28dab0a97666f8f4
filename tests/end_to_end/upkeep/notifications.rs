//! `notify`, against a receiver on loopback.

use super::{configure, image, import_day, with_advisories};
use crate::harness::servers::Process;
use crate::harness::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::sync::{Arc, Mutex};

const SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";

struct Posted {
    headers: BTreeMap<String, String>,
    body: String,
}

#[derive(Default)]
struct Inbox {
    posts: Vec<Posted>,
    /// The next answers, from the last to the first.
    statuses: Vec<u16>,
}

struct Receiver {
    url: String,
    inbox: Arc<Mutex<Inbox>>,
}

impl Receiver {
    fn start() -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let inbox = Arc::<Mutex<Inbox>>::default();
        let url = format!("http://{}/hook/s3cret", listener.local_addr().unwrap());
        let receiver = Self { url, inbox: inbox.clone() };
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten().map(BufReader::new) {
                let head = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
                let header =
                    |line: String| line.split_once(": ").map(|(name, value)| (name.to_owned(), value.to_owned()));
                let headers: BTreeMap<_, _> = head.filter_map(header).collect();
                let length: u64 = headers["content-length"].parse().unwrap();
                let mut body = String::new();
                stream.by_ref().take(length).read_to_string(&mut body).unwrap();
                let mut inbox = inbox.lock().unwrap();
                let status = inbox.statuses.pop().unwrap_or(200);
                inbox.posts.push(Posted { headers, body });
                let answer =
                    format!("HTTP/1.1 {status} X\r\nRetry-After: 0\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
                let _ = stream.get_mut().write_all(answer.as_bytes());
            }
        });
        receiver
    }

    fn section(&self, name: &str, more: &str) -> String {
        format!("[[notify]]\nname = '{name}'\nurl = '{}'\n{more}\n", self.url)
    }

    fn take(&self) -> Vec<Posted> {
        std::mem::take(&mut self.inbox.lock().unwrap().posts)
    }

    fn bodies(&self) -> Vec<Value> {
        self.take().iter().map(|posted| serde_json::from_str(&posted.body).unwrap()).collect()
    }
}

#[test]
fn drift_is_silent_and_a_real_rise_in_many_images_is_one_signed_line() {
    let mut sandbox = with_advisories(Sandbox::new());
    let receiver = Receiver::start();
    configure(&mut sandbox, &receiver.section("team", "secret_env = 'SECRET'"));
    sandbox.environment.push(("SECRET", SECRET.into()));
    import_day(&sandbox, 1, "0.41");
    for tag in ["a", "b", "c"] {
        let image = image(&mut sandbox, tag, &["alpha", "beta"]);
        sandbox.scan(&image);
    }
    assert_eq!(sandbox.json(&["notify"]), json!([{"name": "team", "sent": 0, "learned": true, "error": null}]));

    // The score is 0.4925 + 0.25 × EPSS, so 0.05 is a move of 0.2 from the 0.41 that was last told.
    for (day, score) in [(2, "0.5"), (3, "0.3"), (4, "0.58")] {
        import_day(&sandbox, day, score);
        sandbox.run(&["notify"]).ok();
    }
    // Nor is a jump news if it is taken back before the digest.
    import_day(&sandbox, 5, "0.99");
    import_day(&sandbox, 6, "0.42");
    sandbox.run(&["notify"]).ok();
    assert!(receiver.take().is_empty());

    import_day(&sandbox, 7, "0.66");
    sandbox.run(&["notify"]).ok();
    let [posted] = &receiver.take()[..] else { panic!("expected one digest") };
    oracle("verify_webhook.py", &[SECRET, &json!(posted.headers).to_string(), &posted.body]);
    let digest: Value = serde_json::from_str(&posted.body).unwrap();
    let [line] = items(&digest["data"]["findings"]) else { panic!("{digest}") };
    assert_eq!(line["message"], json!("EPSS rose from 0.42 to 0.66, score +0.06"));
    assert_eq!(line["imageCount"], json!(3));
    let report = sandbox.json(&["score", "show", string(&line["examples"][0]["scanId"])]);
    assert_eq!(line["proofAfter"], find(&report["findings"], "id", "CVE-2001-0001")["proofRef"]);
    assert_eq!(digest["id"], json!(posted.headers["idempotency-key"]));
    assert_eq!(digest["type"], json!("scanner.changes.digest"));

    sandbox.run(&["evidence", "add", "waivers", &sandbox.write("waivers", "CVE-2001-0001")]).ok();
    sandbox.run(&["notify"]).ok();
    let data = &receiver.bodies()[0]["data"];
    assert_eq!(data["findingCount"], json!(1));
    assert_eq!(data["findings"][0]["delta"], json!(-0.6575));
    assert!(string(&data["findings"][0]["message"]).contains("it is suppressed"));
}

#[test]
fn a_message_that_cannot_be_delivered_waits_and_comes_again_with_its_key() {
    let mut sandbox = with_advisories(Sandbox::new());
    let receiver = Receiver::start();
    configure(&mut sandbox, &receiver.section("bus", "events = ['scanner.report.ready', 'scanner.scan.completed']"));
    sandbox.run(&["notify"]).ok();
    let image = image(&mut sandbox, "a", &["alpha"]);
    let report = sandbox.scan(&image);
    sandbox.scan(&image);
    receiver.inbox.lock().unwrap().statuses = vec![503; 5];
    let failed = sandbox.run(&["notify"]).exits(2).stdout;
    assert!(failed.contains("answered 503"), "{failed}");
    assert!(!failed.contains("s3cret"), "{failed}");
    sandbox.run(&["notify"]).ok();
    let bodies = receiver.bodies();
    assert!(
        bodies[..6].iter().all(|body| *body == bodies[0]),
        "four attempts, one more that fails, and one that works"
    );
    let kinds = ["scanner.report.ready", "scanner.scan.completed", "scanner.scan.completed"];
    assert_eq!(column(&json!(bodies[5..]), "type"), kinds);
    assert_ne!(bodies[6]["id"], bodies[7]["id"]);
    assert_eq!(bodies[0]["data"]["proofRoot"], report["proofRoot"]);
    assert_eq!(bodies[7]["data"]["image"], json!(image));
    assert_eq!(sandbox.json(&["notify"])[0]["sent"].as_i64(), Some(0));
    assert_eq!(receiver.take().len(), 0);
}

#[test]
fn a_follower_tells_slack_of_a_new_image_and_names_stay_text() {
    let mut sandbox = with_advisories(Sandbox::new());
    let slack = Receiver::start();
    let other = Receiver::start();
    configure(&mut sandbox, &slack.section("chat", "format = 'slack'\ndigest_minutes = 0"));
    configure(&mut sandbox, &other.section("other", "tenant = 'other'\ndigest_minutes = 0"));
    import_day(&sandbox, 1, "0.5");
    sandbox.run(&["notify"]).ok();
    let mut follower = Process::start(&mut sandbox.command(&["notify", "--follow"]), &sandbox.path("notify.log"));
    let image = image(&mut sandbox, "<!channel>&", &["alpha"]);
    sandbox.scan(&image);
    let posted = eventually("a digest", 60, || slack.bodies().pop());
    let name = image.replace("<!channel>&", "&lt;!channel&gt;&amp;");
    let score = format!("{:.2}", sandbox.json(&["score", "list"])[0]["score"].as_f64().unwrap());
    assert_eq!(posted, json!({"text": format!("Proofline: 1 image changed\n• {name}: new → warn, score {score}")}));
    sandbox.run(&["notify"]).refuses("another process is sending to the endpoint chat");
    follower.signal("TERM");
    assert_eq!(follower.child.wait().unwrap().code(), Some(0));
    assert_eq!(other.take().len(), 0);
}

#[test]
fn a_template_is_tried_with_a_sample_and_mistakes_are_named() {
    let sandbox = Sandbox::new();
    let receiver = Receiver::start();
    let run = |more: &str| {
        sandbox.run(&["notify", "--test", "--config", &sandbox.write("c.toml", receiver.section("a", more))])
    };
    run("template = '{{ data.findings[0].id }} in {{ data.imageCount }}'").ok();
    assert_eq!(receiver.bodies()[0]["text"], "SAMPLE-0001 in 1");
    assert!(run("template = '{{ data.images }}'").exits(2).stdout.contains("undefined"));
    run("template = '{% for %}'").refuses("its template cannot be used");
    run("secret_env = 'ABSENT'").refuses("the endpoint a: the variable ABSENT is not set");
    run("min_scor = 0.5").refuses("c.toml:4: unknown field `min_scor`");
    run(&receiver.section("a", "")).refuses("two [[notify]] sections are called a");
    sandbox.run(&["notify"]).refuses("there is no [[notify]] section");
    assert!(receiver.take().is_empty());
}
