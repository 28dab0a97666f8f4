//! CSAF 2.0.

use crate::VexError;
use crate::json::Node;
use proofline_schemas::vex::{Statement, Target, VexStatus};
use std::collections::{BTreeMap, HashMap};

const STATUSES: [(&str, VexStatus); 7] = [
    ("known_not_affected", VexStatus::NotAffected),
    ("fixed", VexStatus::Fixed),
    ("first_fixed", VexStatus::Fixed),
    ("known_affected", VexStatus::Affected),
    ("first_affected", VexStatus::Affected),
    ("last_affected", VexStatus::Affected),
    ("under_investigation", VexStatus::UnderInvestigation),
];

/// What each product id stands for: a purl where there is one, else a CPE, else its name.
fn products<'a>(tree: &Node<'a>) -> Result<HashMap<&'a str, Target>, VexError> {
    let (mut named, mut branches) = (tree.at("full_product_names").items()?, tree.at("branches").items()?);
    while let Some(branch) = branches.pop() {
        branches.extend(branch.at("branches").items()?);
        named.extend(Some(branch.at("product")).filter(Node::is_present));
    }
    let mut products = HashMap::new();
    for product in named {
        let (id, helper) = (product.at("product_id").required()?, product.at("product_identification_helper"));
        let component =
            helper.at("purl").text().or(helper.at("cpe").text()).or(product.at("name").text()).unwrap_or(id);
        products.insert(id, Target { component: component.into(), within: None });
    }
    for relationship in tree.at("relationships").items()? {
        let known = |key| {
            relationship
                .at(key)
                .required()
                .map(|id| products.get(id).map_or(id.to_owned(), |known| known.component.clone()))
        };
        let target =
            Target { component: known("product_reference")?, within: Some(known("relates_to_product_reference")?) };
        products.insert(relationship.at("full_product_name").at("product_id").required()?, target);
    }
    Ok(products)
}

/// For each product that a list of flags or threats names, directly or by group, the entry's `field`.
fn by_product<'a>(
    entries: Vec<Node<'a>>,
    field: &str,
    groups: &HashMap<&str, Vec<String>>,
) -> Result<HashMap<String, Node<'a>>, VexError> {
    let mut found = HashMap::new();
    for entry in entries {
        let grouped = entry
            .at("group_ids")
            .texts()?
            .into_iter()
            .filter_map(|group| groups.get(group.as_str()))
            .flatten()
            .cloned();
        found.extend(entry.at("product_ids").texts()?.into_iter().chain(grouped).map(|id| (id, entry.at(field))));
    }
    Ok(found)
}

pub fn read(root: &Node) -> Result<Vec<Statement>, VexError> {
    let (document, tree) = (root.at("document"), root.at("product_tree"));
    let (products, mut groups, mut statements) = (products(&tree)?, HashMap::new(), Vec::new());
    for group in tree.at("product_groups").items()? {
        groups.insert(group.at("group_id").required()?, group.at("product_ids").texts()?);
    }
    let time = document.at("tracking").at("current_release_date").parsed()?.unwrap_or_default();
    let author = document.at("publisher").at("name").text().unwrap_or("unknown");
    for vulnerability in root.at("vulnerabilities").items()? {
        let others = vulnerability.at("ids").items()?.into_iter().filter_map(|id| id.at("text").text());
        let names: Vec<_> = vulnerability.at("cve").text().into_iter().chain(others).map(str::to_owned).collect();
        let mut impacts = vulnerability.at("threats").items()?;
        impacts.retain(|threat| threat.at("category").text() == Some("impact"));
        let (flags, impacts) = (
            by_product(vulnerability.at("flags").items()?, "label", &groups)?,
            by_product(impacts, "details", &groups)?,
        );
        let statuses = vulnerability.at("product_status");
        let mut keys = statuses.value.as_object().into_iter().flat_map(|object| object.keys());
        if let Some(key) = keys.find(|key| *key != "recommended" && !STATUSES.iter().any(|(known, _)| known == key)) {
            return Err(statuses.at(key).error("CSAF has no such status"));
        }

        let mut grouped = BTreeMap::<_, Vec<_>>::new();
        for (key, status) in STATUSES {
            for id in statuses.at(key).texts()? {
                let justification = flags.get(&id).map(Node::parsed).transpose()?.flatten();
                let detail = impacts
                    .get(&id)
                    .and_then(Node::text)
                    .filter(|_| status == VexStatus::NotAffected)
                    .unwrap_or_default();
                let target = products.get(id.as_str()).cloned().unwrap_or(Target { component: id, within: None });
                grouped.entry((status, justification, detail)).or_default().push(target);
            }
        }
        statements.extend(grouped.into_iter().map(|((status, justification, detail), targets)| Statement {
            vulnerabilities: names.clone(),
            targets,
            status,
            justification,
            detail: detail.into(),
            author: author.into(),
            time,
        }));
    }
    Ok(statements)
}
