//! A stripped Go program, and the symbols of real advisories.

use crate::sandbox::{LANGUAGES, Sandbox};
use proofline_schemas::advisory::{Sink, SinkOrigin};
use proofline_schemas::reach::ReachReason;

const PROGRAM: &str = r#"package main
import ("encoding/pem"; "encoding/xml"; "os")
func main() {
    done := make(chan bool)
    go func() { block, _ := pem.Decode([]byte(os.Args[0])); done <- block == nil }()
    xml.EscapeText(os.Stdout, []byte(os.Args[0]))
    <-done
}"#;

fn sinks(sandbox: &Sandbox, id: &str) -> Vec<Sink> {
    let record: serde_json::Value =
        serde_json::from_str(&sandbox.run(&format!("unzip -p $PROOFLINE_SHARED/data/feeds/osv/Go/all.zip {id}.json")))
            .unwrap();
    let import = &record["affected"][0]["ecosystem_specific"]["imports"][0];
    let name =
        |symbol: &serde_json::Value| format!("{}.{}", import["path"].as_str().unwrap(), symbol.as_str().unwrap());
    import["symbols"]
        .as_array()
        .unwrap()
        .iter()
        .map(|symbol| Sink { name: name(symbol), origin: SinkOrigin::Go })
        .collect()
}

#[test]
fn a_called_function_gets_a_path_and_an_uncalled_one_is_ruled_out() {
    let sandbox = Sandbox::new();
    std::fs::write(sandbox.path("main.go"), PROGRAM).unwrap();
    for mode in ["exe", "pie"] {
        sandbox.run(&format!("CGO_ENABLED=0 go build -buildmode={mode} -ldflags='-s -w' -o app/main main.go"));
        let graph = sandbox.analyse(&["/app/main"]).1;
        // A stack overflow in pem.Decode, and another in xml.Decoder.Skip.
        let (called, uncalled) = (
            graph.judge(LANGUAGES, ["/app/main"], &sinks(&sandbox, "GO-2022-0433")),
            graph.judge(LANGUAGES, ["/app/main"], &sinks(&sandbox, "GO-2022-0521")),
        );
        assert_eq!((called.reason, uncalled.reason), (ReachReason::Path, ReachReason::FunctionAbsent), "{mode}");
        let frames = called.witness.unwrap().frames;
        assert_eq!((&*frames[0].function, &*frames[frames.len() - 1].function), ("main.main", "encoding/pem.Decode"));
    }
}
