//! How Kubernetes runs each container of a manifest.

use crate::Mistake;
use proofline_schemas::evidence::Workload;
use serde_json::Value;

pub struct Container {
    /// The reference that the manifest gives.
    pub image: String,
    pub workload: Workload,
}

pub fn read_workloads(text: &str) -> Result<Vec<Container>, Mistake> {
    let documents: Vec<Value> = serde_saphyr::from_str_multiple(text).map_err(|error| Mistake::of_yaml(text, error))?;
    let objects = documents.iter().flat_map(|document| match document["items"].as_array() {
        Some(items) => items.as_slice(),
        None => std::slice::from_ref(document),
    });
    let mut workloads = Vec::new();
    for object in objects {
        let pods =
            ["/spec", "/spec/template/spec", "/spec/jobTemplate/spec/template/spec"].map(|path| object.pointer(path));
        let Some(pod) = pods.into_iter().flatten().find(|spec| spec["containers"].is_array()) else { continue };
        let owner =
            [&object["metadata"]["namespace"], &object["kind"], &object["metadata"]["name"]].map(word).join("/");
        for container in ["containers", "initContainers"].iter().filter_map(|list| pod[list].as_array()).flatten() {
            let name = format!("{}/{}", owner.trim_start_matches('/'), word(&container["name"]));
            workloads.push(Container { image: word(&container["image"]), workload: describe(name, pod, container) });
        }
    }
    if workloads.is_empty() {
        Err(Mistake { line: 1, cause: "it is not a Kubernetes manifest with a container in it".into() })
    } else {
        Ok(workloads)
    }
}

fn word(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn describe(name: String, pod: &Value, container: &Value) -> Workload {
    // A container's own setting wins over its pod's.
    let setting = |key: &str| {
        let own = &container["securityContext"][key];
        if own.is_null() { &pod["securityContext"][key] } else { own }
    };
    let is_confined = matches!(setting("seccompProfile")["type"].as_str(), Some("RuntimeDefault" | "Localhost"));
    let has_ports = container["ports"].as_array().is_some_and(|ports| !ports.is_empty()) || pod["hostNetwork"] == true;
    let root = match setting("runAsUser").as_u64() {
        Some(user) => Some(user == 0),
        None if *setting("runAsNonRoot") == true => Some(false),
        None => None,
    };
    Workload {
        name,
        // A privileged container is never confined.
        seccomp: is_confined && *setting("privileged") != true,
        read_only: container["securityContext"]["readOnlyRootFilesystem"] == true,
        root,
        net_facing: if has_ports { Some(true) } else { None },
        stated_at_millis: 0,
    }
}
