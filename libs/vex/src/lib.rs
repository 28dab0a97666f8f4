//! VEX: three formats read into one kind of [`Statement`], matched to components, and our own conclusions written out.

mod csaf;
mod cyclonedx;
mod json;
mod matching;
mod openvex;

pub use matching::{Inventory, names, pin_to_image};
pub use openvex::write;

use json::Node;
use proofline_schemas::vex::Statement;

#[derive(Debug, thiserror::Error)]
pub enum VexError {
    #[error("it is not OpenVEX, CSAF or CycloneDX")]
    NotVex,
    #[error("line {line}: {cause}")]
    Syntax { line: usize, cause: String },
    #[error("line {line}: {field}: {cause}")]
    Field { line: usize, field: String, cause: String },
}

/// The format is told by content. A CycloneDX BOM with no analysis in it has no statements.
pub fn read(text: &str) -> Result<Vec<Statement>, VexError> {
    let syntax = |error: serde_json::Error| VexError::Syntax { line: error.line(), cause: error.to_string() };
    let value: serde_json::Value = serde_json::from_str(text).map_err(syntax)?;
    let root = Node::root(&value, text);
    if root.at("bomFormat").is_present() {
        cyclonedx::read(&root)
    } else if root.at("document").at("csaf_version").is_present() {
        csaf::read(&root)
    } else if root.at("statements").is_present() {
        openvex::read(&root)
    } else {
        Err(VexError::NotVex)
    }
}

#[cfg(test)]
mod tests;
