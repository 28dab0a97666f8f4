//! How Kubernetes runs each container of a manifest.

use crate::Mistake;
use proofline_schemas::evidence::Workload;
use serde_json::Value;

/// Each container, with the image that it names.
pub fn read_workloads(text: &str) -> Result<Vec<(String, Workload)>, Mistake> {
    let documents: Vec<Value> = serde_saphyr::from_str_multiple(text).map_err(|error| Mistake::of_yaml(text, error))?;
    let objects = documents
        .iter()
        .flat_map(|document| document["items"].as_array().map_or(std::slice::from_ref(document), Vec::as_slice));
    let mut workloads = Vec::new();
    for object in objects {
        let pods =
            ["/spec", "/spec/template/spec", "/spec/jobTemplate/spec/template/spec"].map(|path| object.pointer(path));
        let Some(pod) = pods.into_iter().flatten().find(|spec| spec["containers"].is_array()) else { continue };
        let word = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let owner =
            [&object["metadata"]["namespace"], &object["kind"], &object["metadata"]["name"]].map(word).join("/");
        for container in ["containers", "initContainers"].iter().filter_map(|list| pod[list].as_array()).flatten() {
            // A container's own setting wins over its pod's.
            let setting = |key: &str| {
                Some(&container["securityContext"][key])
                    .filter(|own| !own.is_null())
                    .unwrap_or(&pod["securityContext"][key])
            };
            let is_confined =
                matches!(setting("seccompProfile")["type"].as_str(), Some("RuntimeDefault" | "Localhost"));
            let has_ports =
                container["ports"].as_array().is_some_and(|ports| !ports.is_empty()) || pod["hostNetwork"] == true;
            let workload = Workload {
                name: format!("{}/{}", owner.trim_start_matches('/'), word(&container["name"])),
                // A privileged container is never confined.
                seccomp: is_confined && *setting("privileged") != true,
                read_only: container["securityContext"]["readOnlyRootFilesystem"] == true,
                root: setting("runAsUser")
                    .as_u64()
                    .map(|user| user == 0)
                    .or((*setting("runAsNonRoot") == true).then_some(false)),
                net_facing: has_ports.then_some(true),
                stated_at_millis: 0,
            };
            workloads.push((word(&container["image"]), workload));
        }
    }
    if workloads.is_empty() {
        Err(Mistake { line: 1, cause: "it is not a Kubernetes manifest with a container in it".into() })
    } else {
        Ok(workloads)
    }
}
