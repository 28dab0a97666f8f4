//! CISA's catalogue of known exploited vulnerabilities.

use super::document::{Document, Input};
use super::{ImportFault, Imported};
use crate::record::is_cve;
use crate::source::SourceWriter;
use serde::Deserialize;
use std::collections::BTreeSet;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Catalogue {
    date_released: proofline_schemas::Timestamp,
    count: Option<usize>,
    vulnerabilities: Vec<Listing>,
}

#[derive(Deserialize)]
struct Listing {
    #[serde(rename = "cveID")]
    cve: String,
}

pub fn read(input: &Input) -> Result<Option<Document>, ImportFault> {
    if !input.has_key("catalogVersion")? {
        return Ok(None);
    }
    let imported = read_catalogue(input.parse()?)?;
    Ok(Some(Document::Whole(imported)))
}

fn read_catalogue(catalogue: Catalogue) -> Result<Imported, ImportFault> {
    let cves: BTreeSet<_> = catalogue.vulnerabilities.iter().map(|it| it.cve.trim().to_ascii_uppercase()).collect();
    if cves.is_empty() {
        return Err(ImportFault::damaged("the KEV catalogue lists nothing"));
    }
    let mut writer = SourceWriter::default();
    for cve in &cves {
        if !is_cve(cve) {
            return Err(ImportFault::Damaged(format!("the cveID {:?} is not a CVE", format!("{cve:.40}"))));
        }
        writer.tables.kev.add(cve, &true);
    }
    // A cut file is not JSON, so a count that disagrees means that someone edited the list.
    let listed = catalogue.vulnerabilities.len();
    let mut warnings = Vec::new();
    if let Some(count) = catalogue.count
        && count != listed
    {
        warnings.push(format!("the catalogue counts {count} entries but lists {listed}"));
    }
    Ok(Imported {
        name: "kev".into(),
        as_of: catalogue.date_released,
        records: cves.len() as u64,
        bytes: writer.finish(),
        warnings,
    })
}
