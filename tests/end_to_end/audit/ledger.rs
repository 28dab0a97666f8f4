//! `ledger verify`.

use super::*;
use proofline_schemas::Digest;
use proofline_schemas::events::RootCommitted;

#[test]
fn a_changed_dropped_or_reordered_record_is_found() {
    let mut sandbox = Sandbox::with_samples();
    scan_numbered(&mut sandbox, 0..4);
    sandbox.run(&["keys", "public", "--output", "key.pem"]).ok();
    assert_eq!(sandbox.json(&["ledger", "verify"])["size"], 4);
    let verify = |name: &str, topic: &str, edit: &dyn Fn(&mut Vec<Incoming>)| {
        let data = edited_copy(&sandbox, name, topic, edit);
        sandbox.run(&["ledger", "verify", "--key", "key.pem", "--format", "json", "--data", &data])
    };
    let found =
        |name, topic, edit: &dyn Fn(&mut Vec<Incoming>)| verify(name, topic, edit).exits(1).json()["mismatches"].take();
    assert_eq!(verify("same", "score-roots", &|_| {}).ok().json()["size"], 4);
    verify("repeated", "score-roots", &|roots| roots.push(roots[1].clone())).ok();

    let changed = found("changed", "score-roots", &|roots| {
        rewrite(&mut roots[2], |root: &mut RootCommitted| root.proof_root = Digest::default())
    });
    assert_eq!(column(&changed, "field"), ["tree root", "root in the ledger"]);
    assert_eq!(changed[0]["ledger"], "checkpoints/0@2", "{changed}");
    assert!(changed[1]["actual"] == Digest::default().to_string(), "{changed}");
    let dropped = found("dropped", "score-roots", &|roots| {
        roots.remove(1);
    });
    assert_eq!(column(&dropped, "field"), ["tree root", "leaves", "root in the ledger"]);
    let reordered = found("reordered", "score-roots", &|roots| roots.swap(1, 2));
    assert_eq!(items(&reordered).len(), 1, "{reordered}");
    assert!(string(&reordered[0]["actual"]).contains("once leaf 1 is revision 1 of scan"), "{reordered}");
    assert_eq!(found("unscored", "score-ledger", &Vec::clear)[0]["expected"], "none, as it has no score");

    let stranger = sandbox.write("stranger.pem", Sandbox::new().run(&["keys", "public"]).ok().stdout);
    assert_eq!(column(&mismatches(&sandbox, &["ledger", "verify", "--key", &stranger]), "field"), ["signature"]);
}

#[test]
fn an_earlier_checkpoint_exposes_a_history_that_was_written_again() {
    let mut sandbox = Sandbox::new();
    let mut other = Sandbox::new();
    scan_numbered(&mut sandbox, 0..3);
    sandbox.run(&["ledger", "verify", "--save", "earlier"]).ok();
    sandbox.run(&["keys", "public", "--output", "key.pem"]).ok();
    let note = std::fs::read_to_string(sandbox.path("earlier")).unwrap();
    let earlier = sandbox.write("earlier", format!("\u{feff}{}\r\n", note.replace('\n', "\r\n")));
    let key = text(sandbox.path("key.pem"));
    let since = ["ledger", "verify", "--since", &earlier];
    let offline = |sandbox: &Sandbox| {
        let proof = sandbox.write("proof.json", sandbox.run(&[&since[..], &["--format", "json"]].concat()).stdout);
        Sandbox::new().run(&[&since[..], &["--proof", &proof, "--key", &key]].concat())
    };
    scan_numbered(&mut sandbox, 3..5);
    assert_eq!(sandbox.json(&since)["earlierSize"], 3);
    offline(&sandbox).ok();

    // The same key signs a history that is first shorter, and then has another third score.
    other.environment.push(("PROOFLINE_SIGNING_KEY", text(sandbox.path("data/keys/signing.pem"))));
    for numbers in [0..2, 3..5] {
        scan_numbered(&mut other, numbers);
        other.run(&["ledger", "verify"]).ok();
        assert_eq!(column(&mismatches(&other, &since), "ledger"), ["the earlier checkpoint"]);
        offline(&other).exits(1);
    }
    sandbox.run(&["ledger", "verify", "--since", "key.pem"]).refuses("key.pem is not a signed checkpoint");
}

#[cfg(feature = "shared-data")]
#[test]
fn the_code_of_gos_checksum_database_accepts_the_checkpoints_and_both_proofs() {
    let mut sandbox = Sandbox::with_samples();
    let images = scan_numbered(&mut sandbox, 0..6);
    export(&sandbox, &images[2], "bundle.zip");
    let bundle = unpack(&sandbox, "bundle.zip");
    let program = text(sandbox.path("sumdb"));
    let audited = sandbox.json(&["ledger", "verify", "--since", &format!("{bundle}/ledger/checkpoint")]).to_string();
    let mut build = std::process::Command::new("go");
    build.args(["build", "-buildvcs=false", "-o", &program]).current_dir(repository().join("tests/conformance/sumdb"));
    CommandOutput::from(build.output().unwrap()).ok();
    let printed = tool(&program, &[&text(sandbox.path("key.pem")), &bundle, &sandbox.write("audited.json", audited)]);
    assert_eq!(printed, "leaf 2 is in 3, which 6 extends\n");
}
