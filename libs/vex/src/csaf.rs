//! CSAF 2.0.

use crate::VexError;
use crate::json::Node;
use proofline_schemas::vex::{Justification, Statement, Target, VexStatus};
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

/// Products of which the same is said share one statement. Statements are ordered by these fields.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Said<'a> {
    status: VexStatus,
    justification: Option<Justification>,
    detail: &'a str,
}

/// What each product id stands for: a purl where there is one, else a CPE, else its name.
fn products<'a>(tree: &Node<'a>) -> Result<HashMap<&'a str, Target>, VexError> {
    let mut named = tree.at("full_product_names").items()?;
    let mut branches = tree.at("branches").items()?;
    while let Some(branch) = branches.pop() {
        branches.extend(branch.at("branches").items()?);
        let product = branch.at("product");
        if product.is_present() {
            named.push(product);
        }
    }
    let mut products: HashMap<&'a str, Target> = HashMap::new();
    for product in named {
        let id = product.at("product_id").required()?;
        let helper = product.at("product_identification_helper");
        let component =
            helper.at("purl").text().or(helper.at("cpe").text()).or(product.at("name").text()).unwrap_or(id);
        products.insert(id, Target { component: component.into(), within: None });
    }
    for relationship in tree.at("relationships").items()? {
        let known = |key: &str| -> Result<String, VexError> {
            let id = relationship.at(key).required()?;
            Ok(match products.get(id) {
                Some(product) => product.component.clone(),
                None => id.to_owned(),
            })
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
        let group_ids = entry.at("group_ids").texts()?;
        let mut product_ids = entry.at("product_ids").texts()?;
        for members in group_ids.iter().filter_map(|group| groups.get(group.as_str())) {
            product_ids.extend(members.iter().cloned());
        }
        for id in product_ids {
            found.insert(id, entry.at(field));
        }
    }
    Ok(found)
}

pub fn read(root: &Node) -> Result<Vec<Statement>, VexError> {
    let document = root.at("document");
    let tree = root.at("product_tree");
    let products = products(&tree)?;
    let mut groups = HashMap::new();
    let mut statements = Vec::new();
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
        let flags = by_product(vulnerability.at("flags").items()?, "label", &groups)?;
        let impacts = by_product(impacts, "details", &groups)?;
        let statuses = vulnerability.at("product_status");
        let mut keys = statuses.value.as_object().into_iter().flat_map(|object| object.keys());
        if let Some(key) = keys.find(|key| *key != "recommended" && !STATUSES.iter().any(|(known, _)| known == key)) {
            return Err(statuses.at(key).error("CSAF has no such status"));
        }

        let mut grouped = BTreeMap::<_, Vec<_>>::new();
        for (key, status) in STATUSES {
            for id in statuses.at(key).texts()? {
                let justification = match flags.get(&id) {
                    Some(flag) => flag.parsed()?,
                    None => None,
                };
                let detail = match impacts.get(&id) {
                    Some(impact) if status == VexStatus::NotAffected => impact.text().unwrap_or_default(),
                    _ => "",
                };
                let target = products.get(id.as_str()).cloned().unwrap_or(Target { component: id, within: None });
                grouped.entry(Said { status, justification, detail }).or_default().push(target);
            }
        }
        statements.extend(grouped.into_iter().map(|(Said { status, justification, detail }, targets)| Statement {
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
