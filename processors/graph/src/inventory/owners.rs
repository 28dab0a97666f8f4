//! The components that ship each content. A copy of a package's library is still that package's code.

use proofline_schemas::Digest;
use std::collections::BTreeSet;
use std::sync::Arc;

/// One set of pairs, since a set for each file would be most of a large image's memory.
#[derive(Default)]
pub struct Owners(BTreeSet<(Digest, Arc<str>)>);

impl Owners {
    pub fn add(&mut self, component: &str, contents: impl IntoIterator<Item = Digest>) {
        let component = Arc::<str>::from(component);
        self.0.extend(contents.into_iter().map(|content| (content, component.clone())));
    }

    pub fn of(&self, content: Digest) -> impl Iterator<Item = &str> {
        self.0.range((content, Arc::default())..).take_while(move |pair| pair.0 == content).map(|pair| &*pair.1)
    }
}
