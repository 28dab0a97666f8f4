//! The richgraphs of single binaries.

use crate::call::{Call, Document, File, NoQuery};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::route::Route;
use crate::uploads::Scratch;
use proofline_api::Page;
use proofline_api::access::Scope;
use proofline_api::binaries::*;
use proofline_api::protocol::BINARY;
use proofline_proof::keys::PublicKey;
use proofline_schemas::Digest;
use proofline_schemas::richgraph::{BindingMode, Node};
use proofline_service::binaries::{self, IndexedGraph, RichGraphFile};
use proofline_service::keys;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

pub fn routes() -> Vec<Route> {
    let at = |path: &str| format!("{BINARY}/{path}");
    vec![
        Route::post("binaries_submit", &at("graphs"), Scope::Scan, submit)
            .summary("Build, store and sign the graph of a binary"),
        Route::post("binaries_submit_loaded", "scans/{id}/graphs", Scope::Scan, submit_loaded)
            .summary("The same for a file that the scan's entrypoint loads"),
        Route::get("binaries_list", &at("graphs"), Scope::Read, list).summary("The stored graphs"),
        Route::get("binaries_describe", &at("graphs/{hash}"), Scope::Read, describe)
            .summary("A graph's summary, signature and variants"),
        Route::get("binaries_content", &at("graphs/{hash}/content"), Scope::Read, content)
            .summary("The graph's canonical bytes, in richgraph-v1"),
        Route::get("binaries_symbols", &at("graphs/{hash}/symbols"), Scope::Read, symbols)
            .summary("Search a graph's nodes"),
        Route::get("binaries_edges", &at("graphs/{hash}/edges"), Scope::Read, edges)
            .summary("A graph's edges, or one node's"),
        Route::get("binaries_around", &at("graphs/{hash}/around"), Scope::Read, around)
            .summary("The part of a graph around one node"),
        Route::get("binaries_symbol", &at("symbols/{symbolId}"), Scope::Read, symbol)
            .summary("One node, and how it is connected"),
        Route::post("binaries_verify", &at("verify"), Scope::Read, verify)
            .summary("Check a graph against its signature"),
    ]
}

fn record(call: &Call, hash: &str) -> Answer<BinaryRecord> {
    let mut found = binaries::matching(&call.instance, hash)?;
    if found.len() != 1 {
        return Err(Problem::not_found(format!("{hash:?} is not the hash of one graph")));
    }
    Ok(found.remove(0))
}

fn record_in_path(call: &Call) -> Answer<BinaryRecord> {
    record(call, call.parameter("hash"))
}

fn richgraph_in_path(call: &Call) -> Answer<Arc<IndexedGraph>> {
    Ok(call.server.richgraphs.open(&call.instance, &record_in_path(call)?)?)
}

fn submit(_: &Call, query: GraphQuery, File { scratch, path, .. }: File) -> Answer<Reply<Receipt>> {
    let submission = GraphSubmission {
        file: path,
        name: query.name,
        graph: query.graph.map(|upload| scratch.take(upload, "the graph")).transpose()?,
        symbols: query.symbols.map(|upload| scratch.take(upload, "the symbols")).transpose()?,
        purl: query.purl,
        variant_group: query.variant_group,
        variant_type: query.variant_type,
        binding: query.binding.unwrap_or(BindingMode::Strict),
    };
    Reply::json(&scratch.run(|instance| binaries::submit(instance, &submission))?.result)
}

#[derive(Deserialize, JsonSchema)]
struct LoadedFileQuery {
    /// A path in the report's `closure.files`.
    path: String,
}

fn submit_loaded(call: &Call, LoadedFileQuery { path }: LoadedFileQuery, (): ()) -> Answer<Reply<Receipt>> {
    let Some(kept) = binaries::kept_binary(&call.revision_in_path(None)?, &path)? else {
        return Err(Problem::not_found(format!("the scan kept no binary at {path:?}")));
    };
    let scratch = Scratch::new(&call.instance)?;
    let submission = GraphSubmission {
        file: scratch.write("the file", kept.bytes)?,
        name: Some(path),
        graph: None,
        symbols: None,
        purl: kept.purl,
        variant_group: kept.variant_group,
        variant_type: kept.variant_type,
        binding: BindingMode::Any,
    };
    Reply::json(&scratch.run(|instance| binaries::submit(instance, &submission))?.result)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ListQuery {
    /// Only the builds of this source.
    variant_group: Option<Digest>,
}

fn list(call: &Call, query: ListQuery) -> Answer<Reply<Page<ListedGraph>>> {
    Reply::json(&call.page(binaries::list(&call.instance, query.variant_group)?)?)
}

fn describe(call: &Call, _: NoQuery) -> Answer<Reply<BinaryRecord>> {
    Reply::json(&binaries::with_variants(&call.instance, record_in_path(call)?)?)
}

fn content(call: &Call, _: NoQuery) -> Answer<Reply<serde_json::Value>> {
    let record = record_in_path(call)?;
    let name = format!("{}.richgraph.json", &record.graph_hash.hex()[..12]);
    Reply::encoded(binaries::richgraph_bytes(&call.instance, &record)?).saved_as(&name)
}

fn symbols(call: &Call, filter: SymbolFilter) -> Answer<Reply<Page<Node>>> {
    let graph = richgraph_in_path(call)?;
    Reply::json(&call.page(binaries::filter_symbols(&graph.document, &filter))?.map(Node::clone))
}

fn edges(call: &Call, filter: EdgeFilter) -> Answer<Reply<Page<NamedEdge>>> {
    let graph = richgraph_in_path(call)?;
    let page = call.page(graph.filter_edges(&filter))?;
    Reply::json(&page.map(|edge| graph.with_names(edge)))
}

fn around(call: &Call, query: AroundQuery) -> Answer<Reply<Surroundings>> {
    let surroundings = richgraph_in_path(call)?.around(&query);
    Reply::json(&surroundings.ok_or_else(|| Problem::not_found("the graph has no such symbol"))?)
}

#[derive(Deserialize, JsonSchema)]
struct SymbolQuery {
    /// The hash of the graph to look in. Without it, each of the tenant's is opened.
    graph: Option<String>,
}

fn symbol(call: &Call, query: SymbolQuery) -> Answer<Reply<Symbol>> {
    let id = call.parameter("symbolId");
    let records = match query.graph {
        Some(hash) => vec![record(call, &hash)?],
        None => binaries::matching(&call.instance, "")?,
    };
    for record in records {
        if let Some(symbol) = call.server.richgraphs.open(&call.instance, &record)?.symbol(id) {
            return Reply::json(&symbol);
        }
    }
    Err(Problem::not_found(format!("no graph has the symbol {id:?}")))
}

fn verify(call: &Call, _: NoQuery, Document(asked): Document<VerifyRequest>) -> Answer<Reply<Verification>> {
    let instance = &call.instance;
    let keys = match &asked.key {
        Some(pem) => PublicKey::all_in_pem(pem),
        None => keys::public_keys(instance).map_err(Problem::of_input)?,
    };
    if keys.is_empty() {
        return Err(Problem::unprocessable("key holds no public key in PEM"));
    }
    let verification = match asked {
        VerifyRequest { graph_hash: Some(hash), graph: None, dsse, .. } => {
            let record = record(call, &hash)?;
            let graph = call.server.richgraphs.open(instance, &record)?;
            let bytes = binaries::richgraph_bytes(instance, &record)?;
            binaries::check(instance, &graph.document, &bytes, &dsse.unwrap_or(record.envelope), &keys)?
        }
        VerifyRequest { graph_hash: None, graph: Some(upload), dsse: Some(envelope), .. } => {
            let scratch = Scratch::new(instance)?;
            let path = scratch.take(upload, "the graph")?;
            let graph = scratch.run(|_| RichGraphFile::read(&path))?.result;
            binaries::check(instance, &graph.document, &graph.bytes, &envelope, &keys)?
        }
        _ => return Err(Problem::unprocessable("give graphHash, or else graph and dsse")),
    };
    Reply::json(&verification)
}
