//! The states that a script may be in.

use crate::context::Context;
use crate::value::{Choices, MAX_CHOICES, Value, bounded, unknown};
use std::collections::BTreeSet;

const MAX_WORDS: usize = 512;

/// The possible lists of words.
pub(super) type Lists = BTreeSet<Vec<Value>>;

pub(super) fn unknown_list(source: &str) -> Lists {
    Lists::from([unknown(source).into_iter().collect()])
}

/// Keeps the lists few and short. A list's first words, which name the command, are the last to be given up.
pub(super) fn bounded_lists(mut lists: Lists) -> Lists {
    for keep in [MAX_WORDS, 8, 4, 2, 1, 0] {
        if lists.len() <= MAX_CHOICES && lists.iter().all(|list| list.len() <= MAX_WORDS) {
            break;
        }
        lists = cut(lists, keep.min(MAX_WORDS - 1));
    }
    lists
}

fn cut(lists: Lists, keep: usize) -> Lists {
    let shorten = |mut list: Vec<Value>| {
        if list.len() > keep {
            list.truncate(keep);
            list.extend(unknown("$@"));
        }
        list
    };
    lists.into_iter().map(shorten).collect()
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct State {
    /// A variable that is not listed may have any value, since the container may be started with it.
    pub context: Context,
    pub arguments: Lists,
    pub locals: BTreeSet<String>,
}

impl State {
    pub fn new(context: Context, arguments: &[Value]) -> Self {
        Self { context, arguments: Lists::from([arguments.to_vec()]), locals: BTreeSet::new() }
    }

    pub fn set(&mut self, name: &str, values: Choices) {
        self.context.variables.insert(name.to_owned(), bounded(values));
    }

    pub fn get(&self, name: &str) -> Choices {
        // An unknown word may split into any number of words, so positions after it are not known.
        let known = |list: &[Value]| list.iter().all(|word| word.text().is_some());
        let each = |pick: &dyn Fn(&[Value]) -> Option<Value>| {
            let or_unknown = |list: &Vec<Value>| pick(list).unwrap_or_else(|| Value::Unknown(format!("${name}")));
            self.arguments.iter().map(or_unknown).collect()
        };
        let empty = Value::Fixed(String::new());
        let space = Value::Fixed(" ".to_owned());
        match (name, name.parse::<usize>()) {
            (_, Ok(position @ 1..)) => each(&|list| {
                if !known(&list[..list.len().min(position)]) {
                    return None;
                }
                Some(list.get(position - 1).unwrap_or(&empty).clone())
            }),
            ("#", _) => each(&|list| {
                let is_certain = list.iter().all(|word| word.fixed().is_some());
                if is_certain { Some(Value::Fixed(list.len().to_string())) } else { None }
            }),
            ("@" | "*", _) => each(&|list| {
                Some(list.iter().cloned().reduce(|a, b| a.concat(&space).concat(&b)).unwrap_or(empty.clone()))
            }),
            ("PWD", _) => self.context.directories.clone(),
            _ => self.context.variables.get(name).cloned().unwrap_or_else(|| unknown(&format!("${name}"))),
        }
    }

    /// The state after code that could not be read, which may have set any variable.
    pub fn unsettled(mut self) -> Self {
        self.context.unsettle();
        self
    }

    /// Gives up on whatever still differs from `earlier`.
    pub fn widen(&mut self, earlier: &Self) {
        for (name, values) in &mut self.context.variables {
            if earlier.context.variables.get(name) != Some(values) {
                *values = earlier.get(name);
                values.extend(unknown(""));
                *values = bounded(std::mem::take(values));
            }
        }
        if self.arguments != earlier.arguments {
            self.arguments = cut(std::mem::take(&mut self.arguments), 1);
        }
    }

    /// The state after a function that was called in `caller` has returned.
    pub fn back_in(mut self, caller: &Self) -> Self {
        for name in std::mem::replace(&mut self.locals, caller.locals.clone()) {
            match caller.context.variables.get(&name) {
                Some(values) => self.set(&name, values.clone()),
                None => {
                    self.context.variables.remove(&name);
                }
            }
        }
        self.arguments = caller.arguments.clone();
        self
    }
}

/// The state that stands for both. `None` is a place that the script never gets to.
pub(super) fn merge(one: Option<State>, other: Option<State>) -> Option<State> {
    let (mut one, other) = match (one, other) {
        (Some(one), Some(other)) if one != other => (one, other),
        (one, other) => return one.or(other),
    };
    let names: BTreeSet<String> = one.context.variables.keys().chain(other.context.variables.keys()).cloned().collect();
    for name in names {
        if one.context.variables.get(&name) != other.context.variables.get(&name) {
            one.set(&name, &one.get(&name) | &other.get(&name));
        }
    }
    one.context.directories = bounded(&one.context.directories | &other.context.directories);
    one.arguments = bounded_lists(&one.arguments | &other.arguments);
    one.locals.extend(other.locals);
    Some(one)
}

/// The states in which a command succeeds and fails.
#[derive(Default)]
pub(super) struct Flow {
    pub yes: Option<State>,
    pub no: Option<State>,
}

impl Flow {
    pub fn success(state: State) -> Self {
        Self { yes: Some(state), no: None }
    }

    pub fn either(state: State) -> Self {
        Self { yes: Some(state.clone()), no: Some(state) }
    }

    /// With no state, the script never gets here, and so neither succeeds nor fails.
    pub fn either_if_reached(state: Option<State>) -> Self {
        state.map(Self::either).unwrap_or_default()
    }

    pub fn of(truth: Option<bool>, state: State) -> Self {
        match truth {
            Some(true) => Self::success(state),
            Some(false) => Self::success(state).negated(),
            None => Self::either(state),
        }
    }

    pub fn negated(self) -> Self {
        Self { yes: self.no, no: self.yes }
    }

    pub fn undecided(self) -> Self {
        Self::either_if_reached(self.any())
    }

    pub fn any(self) -> Option<State> {
        merge(self.yes, self.no)
    }

    pub fn or(self, other: Self) -> Self {
        Self { yes: merge(self.yes, other.yes), no: merge(self.no, other.no) }
    }

    pub fn map(self, change: impl Fn(State) -> State) -> Self {
        Self { yes: self.yes.map(&change), no: self.no.map(&change) }
    }
}
