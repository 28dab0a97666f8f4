//! A stripped Go program, and the symbols of real advisories.

use crate::root::{LANGUAGES, TestRoot};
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

fn sinks(image: &TestRoot, id: &str) -> Vec<Sink> {
    let record: serde_json::Value =
        serde_json::from_str(&image.run(&format!("unzip -p $PROOFLINE_SHARED/data/feeds/osv/Go/all.zip {id}.json")))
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
    let image = TestRoot::new();
    std::fs::write(image.path("main.go"), PROGRAM).unwrap();
    for mode in ["exe", "pie"] {
        image.run(&format!("CGO_ENABLED=0 go build -buildmode={mode} -ldflags='-s -w' -o app/main main.go"));
        let graph = image.analyse(&["/app/main"]).graph;
        // A stack overflow in pem.Decode, and another in xml.Decoder.Skip.
        let called = graph.judge(LANGUAGES, ["/app/main"], &sinks(&image, "GO-2022-0433"));
        let uncalled = graph.judge(LANGUAGES, ["/app/main"], &sinks(&image, "GO-2022-0521"));
        assert_eq!(called.reason, ReachReason::Path, "{mode}");
        assert_eq!(uncalled.reason, ReachReason::FunctionAbsent, "{mode}");
        let frames = called.witness.unwrap().frames;
        assert_eq!(&*frames[0].function, "main.main");
        assert_eq!(&*frames[frames.len() - 1].function, "encoding/pem.Decode");
    }
}
