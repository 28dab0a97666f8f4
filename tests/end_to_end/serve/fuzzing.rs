//! schemathesis, against the document that the server publishes.

use super::server::*;
use crate::harness::*;

const CHECKS: &str = "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance,\
    response_schema_conformance,ignored_auth";

/// The server is offline and may pull from nowhere, so no generated input can make it call out.
fn fuzz(phases: &str, examples: u32, seed: u32) {
    let (server, names) = populated_server();
    let document = server.sandbox.write("openapi.json", server.get("openapi.json").to_string());
    // Made-up ids only ever meet a 404, so a second run has real ones, and checks real answers against their schemas.
    let in_path = names.as_object().unwrap().iter().map(|(name, value)| format!("\"path.{name}\" = {value}\n"));
    let in_query = ["old", "new", "scan"].map(|name| format!("\"query.{name}\" = {}\n", names["id"]));
    let real = format!("[parameters]\n\"query.name\" = \"libgreet\"\n{}", in_path.chain(in_query).collect::<String>());
    for parameters in ["", &real] {
        let config = server.sandbox.write("schemathesis.toml", parameters);
        let mut command = std::process::Command::new("schemathesis");
        command.args(["--config-file", &config, "--no-color"]);
        command.args(["run", &document, "--url", &server.url, "--checks", CHECKS]);
        command.args(["--header", &format!("Authorization: Bearer {}", server.token), "--phases", phases]);
        command.args(["--max-examples", &examples.to_string(), "--seed", &seed.to_string()]);
        command.args(["--generation-database", "none"]);
        command.args(["--suppress-health-check", "all", "--request-timeout", "120"]);
        let output = command.env("NO_PROXY", "127.0.0.1").current_dir(server.sandbox.path("")).output();
        let printed = CommandOutput::from(output.expect("`scripts/setup ci` installs schemathesis")).ok().stdout;
        assert!(printed.contains(" generated, "), "{printed}");
        println!("{}", &printed[printed.find("SUMMARY").unwrap_or_default()..]);
    }
    assert!(!server.log().contains("\"ERROR\""));
}

#[test]
fn schemathesis_finds_no_server_error_and_no_schema_mismatch() {
    fuzz("fuzzing", 6, 1);
}

#[test]
#[ignore = "takes several minutes"]
fn nor_does_a_long_run_of_schemathesis() {
    fuzz("examples,coverage,fuzzing", 60, 2);
}
