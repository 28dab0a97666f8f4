//! The NuGet packages of a .NET application or runtime, from its `deps.json`.

use super::{Analyzer, Candidate, Problem, file_name};
use proofline_schemas::inventory::{Ecosystem, Package};
use proofline_schemas::layer::{Fact, InstalledPackage};
use serde::Deserialize;
use serde::de::IgnoredAny;
use std::collections::BTreeMap;

pub const ANALYZER: Analyzer =
    Analyzer { name: "dotnet", version: 1, wants: |path, _| path.ends_with(".deps.json"), analyze };

type Names = BTreeMap<String, IgnoredAny>;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Manifest {
    runtime_target: serde_json::Value,
    targets: BTreeMap<String, BTreeMap<String, Assets>>,
    libraries: BTreeMap<String, Library>,
}

#[derive(Deserialize)]
struct Library {
    #[serde(default, rename = "type")]
    kind: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Assets {
    dependencies: Names,
    runtime: Names,
    native: Names,
    runtime_targets: Names,
}

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    let Manifest { runtime_target, targets, libraries } = candidate.json()?;
    let named = runtime_target["name"].as_str().and_then(|name| targets.get(name));
    let target = named.or(targets.values().next_back()).ok_or("it lists no target")?;
    if libraries.is_empty() && !target.is_empty() {
        return Err("it has no libraries section, so packages cannot be told from projects".into());
    }
    let mut facts = Vec::new();
    for (key, assets) in target {
        let is_package = |library: &Library| ["package", "runtimepack"].contains(&library.kind.to_lowercase().as_str());
        if !libraries.get(key).is_some_and(is_package) {
            continue;
        }
        let Some((name, version)) = key.split_once('/') else { continue };
        // Publishing flattens these into the application's directory, and keeps the paths of the per-platform ones.
        let flattened = assets.runtime.keys().chain(assets.native.keys()).map(|path| file_name(path));
        let files = flattened.chain(assets.runtime_targets.keys().map(String::as_str));
        let plain = |name: &str| name.trim_start_matches("runtimepack.").to_owned();
        facts.push(Fact::from(InstalledPackage {
            files: files.map(|path| format!("./{path}")).collect(),
            requires: assets.dependencies.keys().map(|name| plain(name)).collect(),
            needs_a_file: true,
            ..Package::new(Ecosystem::NuGet, plain(name), version).into()
        }));
    }
    Ok(facts)
}
