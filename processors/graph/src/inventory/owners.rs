//! The components that ship each content. A copy of a package's library is still that package's code.

use proofline_schemas::Digest;
use std::collections::BTreeSet;
use std::sync::Arc;

/// One set of pairs, since a set for each file would be most of a large image's memory.
#[derive(Default)]
pub struct Owners {
    pairs: BTreeSet<Ownership>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Ownership {
    content: Digest,
    component: Arc<str>,
}

impl Owners {
    pub fn add(&mut self, component: &str, contents: impl IntoIterator<Item = Digest>) {
        let component = Arc::<str>::from(component);
        self.pairs.extend(contents.into_iter().map(|content| Ownership { content, component: component.clone() }));
    }

    pub fn of(&self, content: Digest) -> impl Iterator<Item = &str> {
        let first = Ownership { content, component: Arc::default() };
        self.pairs.range(first..).take_while(move |pair| pair.content == content).map(|pair| &*pair.component)
    }
}
