//! An SBOM in an image's place: a plan with packages and no layers.

use crate::manifest::Config;
use crate::{Image, ImageError, limits};
use std::io::Read;
use std::path::Path;

pub fn open(path: &Path) -> Result<Image, ImageError> {
    let (mut bytes, name) = (Vec::new(), path.display());
    let read = std::fs::File::open(path).and_then(|file| file.take(limits::SBOM_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| ImageError::unreadable(path, error))? as u64 > limits::SBOM_BYTES {
        return Err(ImageError::Invalid(format!("{name} is over the SBOM size limit of {} bytes", limits::SBOM_BYTES)));
    }
    let declared = proofline_formats::read_sbom(&bytes)
        .map_err(|error| ImageError::Invalid(format!("cannot read the SBOM {name}: {error}")))?;
    let mut image = Config::default().into_image(declared.sha256, Vec::new(), Vec::new(), None)?;
    image.plan.declared.push(declared);
    Ok(image)
}
