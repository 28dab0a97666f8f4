//! The scan that a caller means. Another tenant's is as absent as one that never was.

use crate::lookup::find_in_catalog;
use crate::revision::Revision;
use crate::serve::http::{Answer, Call, Problem};
use proofline_schemas::catalog::ScanSummary;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Deserialize, JsonSchema)]
pub struct AtRevision {
    /// An earlier revision. The latest by default.
    #[schemars(range(min = 1))]
    pub revision: Option<i32>,
}

impl Call<'_> {
    pub fn find_scan(&self, text: &str) -> anyhow::Result<Option<ScanSummary>> {
        let of_image = || match text.parse() {
            Ok(digest) => Ok(self.server.index.fleet(&self.site)?.of_image(digest)),
            Err(_) => Ok(Vec::new()),
        };
        find_in_catalog(self.catalog()?, text, &of_image)
    }

    pub fn scan(&self, text: &str) -> Answer<ScanSummary> {
        self.find_scan(text).map_err(Problem::of_input)?.ok_or_else(|| Problem::not_found(no_scan(text)))
    }

    pub fn revision(&self, text: &str, number: Option<i32>) -> Answer<Revision<'_>> {
        self.revision_of(self.scan(text)?, number)
    }

    pub fn revision_of(&self, scan: ScanSummary, number: Option<i32>) -> Answer<Revision<'_>> {
        if let Some(number) = number.filter(|number| !(1..=scan.revision).contains(number)) {
            return Err(Problem::not_found(format!(
                "the scan has revisions 1 to {}, and no revision {number}",
                scan.revision
            )));
        }
        Ok(Revision::load(self.catalog()?, self.site.blobs(), scan, number)?)
    }

    /// The revision that the path's `{id}` and the query name.
    pub fn named_revision(&self, number: Option<i32>) -> Answer<Revision<'_>> {
        self.revision(self.parameter("id"), number)
    }
}

pub fn no_scan(text: &str) -> String {
    format!("no finished scan matches {text:?}")
}

/// Whether any of the fields holds the text, in any case.
pub fn mentions<'a>(wanted: Option<&str>, fields: impl IntoIterator<Item = &'a String>) -> bool {
    let Some(wanted) = wanted.map(|text| text.trim().as_bytes()).filter(|text| !text.is_empty()) else { return true };
    fields.into_iter().any(|field| field.as_bytes().windows(wanted.len()).any(|part| part.eq_ignore_ascii_case(wanted)))
}
