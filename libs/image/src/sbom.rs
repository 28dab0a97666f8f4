//! An SBOM in an image's place: a plan with packages and no layers.

use crate::manifest::Config;
use crate::{Image, ImageError, limits};
use std::io::Read;
use std::path::Path;

pub fn open(path: &Path) -> Result<Image, ImageError> {
    let mut bytes = Vec::new();
    let name = path.display();
    let unreadable = |error| ImageError::unreadable(path, error);
    let file = std::fs::File::open(path).map_err(unreadable)?;
    let length = file.take(limits::SBOM_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if length as u64 > limits::SBOM_BYTES {
        return Err(ImageError::Invalid(format!("{name} is over the SBOM size limit of {} bytes", limits::SBOM_BYTES)));
    }
    let declared = proofline_formats::read_sbom(&bytes)
        .map_err(|error| ImageError::Invalid(format!("cannot read the SBOM {name}: {error}")))?;
    let mut image = Config::default().into_image(declared.sha256, Vec::new(), Vec::new(), None)?;
    image.plan.declared.push(declared);
    Ok(image)
}
