//! What is known about a word.

use std::collections::{BTreeMap, BTreeSet};

/// A word with more possible values than this is unknown.
pub(crate) const MAX_CHOICES: usize = 64;
const MAX_TEXT: usize = 1 << 16;
/// How much of a script's text a diagnostic repeats.
pub(crate) const MAX_QUOTED_CHARS: usize = 200;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Value {
    Fixed(String),
    /// The image's value, which whoever starts the container may replace. It names files and decides no condition.
    Default(String),
    /// Holds the source text, for the diagnostic.
    Unknown(String),
}

pub(crate) type Choices = BTreeSet<Value>;
pub(crate) type Variables = BTreeMap<String, Choices>;

impl Value {
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Fixed(text) | Self::Default(text) => Some(text),
            Self::Unknown(_) => None,
        }
    }

    pub fn fixed(&self) -> Option<&str> {
        if let Self::Fixed(text) = self { Some(text) } else { None }
    }

    pub fn source(&self) -> &str {
        let (Self::Fixed(text) | Self::Default(text) | Self::Unknown(text)) = self;
        text
    }

    /// Another text that is just as certain.
    pub fn with(&self, text: impl Into<String>) -> Self {
        match self {
            Self::Fixed(_) => Self::Fixed(text.into()),
            Self::Default(_) => Self::Default(text.into()),
            Self::Unknown(_) => self.clone(),
        }
    }

    pub fn unsettled(&self) -> Self {
        match self {
            Self::Fixed(text) => Self::Default(text.clone()),
            _ => self.clone(),
        }
    }

    pub fn concat(&self, next: &Self) -> Self {
        let text = format!("{}{}", self.source(), next.source());
        match (self, next) {
            _ if text.len() > MAX_TEXT => Self::Unknown("a very long word".to_owned()),
            (Self::Unknown(_), _) | (_, Self::Unknown(_)) => Self::Unknown(text),
            (Self::Fixed(_), Self::Fixed(_)) => Self::Fixed(text),
            _ => Self::Default(text),
        }
    }
}

pub(crate) fn unknown(source: &str) -> Choices {
    Choices::from([Value::Unknown(source.chars().take(MAX_QUOTED_CHARS).collect())])
}

/// Keeps a set small. What is dropped is stood for by one unknown value.
pub(crate) fn bounded(choices: Choices) -> Choices {
    let (mut known, unknown): (Choices, Choices) = choices.into_iter().partition(|value| value.text().is_some());
    if known.len() > MAX_CHOICES {
        return self::unknown("too many possible values");
    }
    known.extend(unknown.into_iter().min_by_key(|value| value.source().len()));
    known
}
