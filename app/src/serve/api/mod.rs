//! Every route of the API.

mod bench;
mod binaries;
mod exports;
mod fleet;
mod hooks;
mod inputs;
mod operation;
mod proofs;
mod requests;
mod scans;
mod session;
mod which;

pub use inputs::Noted;
pub use proofs::Attestation;
pub use requests::{RequestState, Status, Submission, Upload, UploadKind};
pub use scans::{Entropy, ScanState};

use super::access::Scope::{Audit, Evidence, Export, Feeds, Metrics, Read, Scan};
use super::http::Route;
use axum::http::{Method, StatusCode};

pub const SCANNER: &str = "/api/v1/scanner";
pub const BINARY: &str = "/api/binary";
pub const IDEMPOTENCY_KEY: &str = "Idempotency-Key";
pub const EVENT_STREAM: &str = "text/event-stream";

#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    let binary = |path: &str| format!("{BINARY}/{path}");
    let accepted = |route| Route { status: StatusCode::ACCEPTED, ..route };
    vec![
        Route::health("/healthz", "Whether the process is alive", operation::alive).also("healthz"),
        Route::health("/readyz", "Whether it takes requests", operation::ready).also("readyz"),
        Route::get("/metrics", Metrics, "Metrics for Prometheus", operation::metrics).also("metrics").serves(&[operation::METRICS]),
        Route::get("openapi.json", Read, "This document", operation::description),
        Route::get("audit", Audit, "The tenant's audit log of one day", operation::audit),

        Route { takes_link: true, ..Route::post("session", Read, "Trade a token or a sign-in link for a session cookie", session::open) },
        Route::get("session", Read, "Who the caller is, and what it may scan", session::describe),
        Route { method: Method::DELETE, ..Route::post("session", Read, "End the session", session::close) },

        Route::post("uploads", Scan, "Send a saved image, an SBOM or another file for a later request", requests::upload),
        accepted(Route::post("scans", Scan, "Scan an image in an allowed registry, or an upload", requests::submit))
            .also("/scan")
            .reads_header(IDEMPOTENCY_KEY, "The same key with the same request is answered with the first one's state"),
        Route::get("requests/{requestId}", Read, "How far a submission has come", requests::state),
        Route::get("requests/{requestId}/events", Read, "The same, as server-sent events until it ends", requests::events).serves(&[EVENT_STREAM]),
        Route::post("hooks/registry", Scan, "Scan the images in a registry's push notification", hooks::registry),

        Route::get("scans", Read, "The fleet, the riskiest first", fleet::list),
        Route::get("scans/{id}", Read, "A scan's state, verdict and artifacts", scans::state),
        Route::get("scans/{id}/report", Read, "The whole report, as JSON or as one page of HTML", scans::report).serves(&[exports::HTML]),
        Route::get("scans/{id}/findings", Read, "Findings: open ones first, by falling score", scans::findings),
        Route::get("scans/{id}/components", Read, "The inventory, or what the entrypoint uses", scans::components),
        Route::get("scans/{id}/ruby-packages", Read, "The gems in the image", scans::ruby_packages),
        Route::get("scans/{id}/history", Read, "What each revision changed, and why", scans::history),
        Route::get("scans/{id}/policy", Read, "The policy that the revision was scored under", scans::policy),
        Route::get("scans/{id}/entropy", Read, "Opaque bytes by layer and by file", scans::entropy)
            .also("/api/v1/scans/{id}/entropy")
            .serves(&[scans::NDJSON]),
        Route::get("diff", Read, "Components by layer, and findings gained and lost", scans::diff),

        Route::get("scans/{id}/manifest", Read, "The manifest, byte for byte as it was signed", proofs::manifest).also("/scan/{id}/manifest"),
        Route::get("scans/{id}/proofs", Read, "The ledger of the image's score, with its signatures", proofs::of_image),
        Route::get("scans/{id}/proofs/{findingId}", Read, "The ledgers of a finding or an unknown", proofs::named)
            .also("/scan/{id}/proofs/{findingId}"),
        Route::get("scans/{id}/attestation", Read, "Whether the score's signatures verify", proofs::attestation),
        Route::post("scans/{id}/replay", Read, "Compute a score again, and compare every node", proofs::replay).also("/scan/{id}/score/replay"),
        Route::post("score/replay", Read, "The same, with the scan named in the body", proofs::replay_named).also("/score/replay"),
        Route::get("keys/public", Read, "The public key that signs scores, and those before it", proofs::public_key).serves(&[proofs::PEM]),

        Route::get("sboms/{imageDigest}", Export, "An SBOM, or the scan in another format", exports::sbom).serves(exports::MEDIA_TYPES),
        Route::get("scans/{id}/bundle", Export, "The proof bundle, which an auditor checks with a public key", proofs::bundle).serves(&[proofs::ZIP]),
        Route::post("exports", Export, "Store an export, signed if asked", exports::export),
        Route::post("reports", Export, "Store a signed report", exports::report),
        Route::get("catalog/artifacts/{artifactId}", Read, "What is known of a stored export", exports::meta),
        Route::get("catalog/artifacts/{artifactId}/content", Export, "Its bytes", exports::content).serves(exports::MEDIA_TYPES),

        Route::get("fleet", Read, "Totals, and the mean score on each of the last days", fleet::overview),
        Route::get("fleet/changes", Read, "The scans that are new or were rescored, the largest change first", fleet::changes),
        Route::get("fleet/find", Read, "The images that hold a vulnerability or a package", fleet::find),
        Route::get("fleet/upgrades", Read, "Single upgrades, by the risk that each removes", fleet::upgrades),
        Route::get("unknowns", Read, "The missing facts, ranked", fleet::unknowns).also("/unknowns").also("/unknowns/list"),

        Route::get("feeds", Read, "The feeds in force", inputs::list_feeds),
        Route::post("feeds/import", Feeds, "Import one file of OSV, EPSS, KEV, CVE 5 or VEX data, or a snapshot", inputs::import_feed),
        Route::post("feeds/update", Feeds, "Download what has changed in the feeds", inputs::update_feeds),
        Route::get("evidence", Read, "The evidence in force", inputs::list_evidence),
        Route::post("evidence", Evidence, "Add evidence, and rescore what it affects", inputs::add_evidence),

        Route::post(&binary("graphs"), Scan, "Build, store and sign the graph of a binary", binaries::submit),
        Route::post("scans/{id}/graphs", Scan, "The same for a file that the scan's entrypoint loads", binaries::submit_loaded),
        Route::get(&binary("graphs"), Read, "The stored graphs", binaries::list),
        Route::get(&binary("graphs/{hash}"), Read, "A graph's summary, signature and variants", binaries::describe),
        Route::get(&binary("graphs/{hash}/content"), Read, "The graph's canonical bytes, in richgraph-v1", binaries::content),
        Route::get(&binary("graphs/{hash}/symbols"), Read, "Search a graph's nodes", binaries::symbols),
        Route::get(&binary("graphs/{hash}/edges"), Read, "A graph's edges, or one node's", binaries::edges),
        Route::get(&binary("graphs/{hash}/around"), Read, "The part of a graph around one node", binaries::around),
        Route::get(&binary("symbols/{symbolId}"), Read, "One node, and how it is connected", binaries::symbol),
        Route::post(&binary("verify"), Read, "Check a graph against its signature", binaries::verify),

        Route::post("bench/run", Scan, "Measure reachability and replay on a labelled corpus", bench::run).also("/bench/run").serves(&[exports::HTML]),
    ]
}
