//! Simple commands, and those that the shell carries out itself.

use super::state::{Flow, State, merge};
use super::syntax::Node;
use super::{Shell, Source};
use crate::command::Context;
use crate::glob;
use crate::value::{Choices, Value, unknown};
use proofline_schemas::reach::{HopKind, Place, TraceReason};
use std::rc::Rc;

/// Built-in commands that start nothing and change nothing that the trace follows.
const INERT: &[&str] = &[
    "echo", "pwd", "umask", "ulimit", "wait", "kill", "type", "hash", "shopt", "jobs", "times", "disown", "export",
    "local", "readonly", "declare", "unset", "unalias", "bg", "fg", "caller", "compgen", "complete",
];

/// Decides a test of strings or numbers. Tests of files stay open, since anything may be mounted.
fn decide(words: &[Value], patterns: bool) -> Option<bool> {
    let words: Vec<&str> = words.iter().map(Value::fixed).collect::<Option<_>>()?;
    let negations = words.iter().take_while(|word| **word == "!").count().min(words.len().saturating_sub(1));
    let truth = match words[negations..] {
        [text] | ["-n", text] => !text.is_empty(),
        ["-z", text] => text.is_empty(),
        [_, _, pattern] if patterns && (glob::is_pattern(pattern) || pattern.contains('(')) => return None,
        [left, "=" | "==", right] => left == right,
        [left, "!=", right] => left != right,
        [left, operator, right] => {
            let order = left.parse::<i64>().ok()?.cmp(&right.parse().ok()?);
            match operator {
                "-eq" => order.is_eq(),
                "-ne" => order.is_ne(),
                "-gt" => order.is_gt(),
                "-ge" => order.is_ge(),
                "-lt" => order.is_lt(),
                "-le" => order.is_le(),
                _ => return None,
            }
        }
        _ => return None,
    };
    Some(truth != (negations % 2 == 1))
}

fn test_words<'n>(node: &'n Rc<Node>, words: &mut Vec<&'n Rc<Node>>) {
    match node.kind {
        "test_command" | "unary_expression" | "binary_expression" => {
            node.children.iter().for_each(|child| test_words(child, words))
        }
        "[" | "]" | "[[" | "]]" => {}
        _ => words.push(node),
    }
}

impl Shell<'_, '_> {
    pub(super) fn test(&mut self, node: &Rc<Node>, mut state: State) -> Flow {
        let mut words = Vec::new();
        test_words(node, &mut words);
        let double = node.text().starts_with("[[");
        let arithmetic = node.text().starts_with("((");
        if arithmetic {
            self.forget_arithmetic(node.children.iter(), &mut state);
        }
        // `[[` splits no words, so a list of another length is not what it would see.
        let count = words.len();
        let lists = self.fields(words.into_iter(), &mut state);
        let truth = |list: &Vec<Value>| decide(list, double).filter(|_| !arithmetic && list.len() == count);
        lists.iter().fold(Flow::default(), |flow, list| flow.or(Flow::of(truth(list), state.clone())))
    }

    pub(super) fn assign(&mut self, node: &Node, state: &mut State) {
        let Some(name) = node.field("name") else { return };
        let mut values =
            node.field("value").map_or_else(|| [Value::Fixed(String::new())].into(), |word| self.text(word, state));
        if name.kind == "subscript" || node.children.iter().any(|child| child.kind == "+=") {
            values = unknown(node.text());
        }
        state.set(name.text().split('[').next().unwrap_or_default(), values);
    }

    pub(super) fn declare(&mut self, node: &Node, mut state: State) -> Flow {
        let is_local = ["local", "declare", "typeset"].iter().any(|keyword| node.text().starts_with(keyword))
            && !node.named().any(|option| option.text().starts_with('-') && option.text().contains('g'));
        for word in node.named().filter(|word| !word.text().starts_with('-')) {
            let name = word.field("name").unwrap_or(word).text();
            if is_local && !self.calling.is_empty() {
                state.locals.insert(name.to_owned());
            }
            if word.kind == "variable_assignment" {
                self.assign(word, &mut state);
                continue;
            }
            for value in self.text(word, &mut state) {
                match value.source().split_once('=') {
                    Some((name, text)) => state.set(name, &state.get(name) | &Choices::from([value.with(text)])),
                    None if is_local || node.kind == "unset_command" => {
                        drop(state.context.variables.remove(value.source()))
                    }
                    None => {}
                }
            }
        }
        Flow::success(state)
    }

    pub(super) fn command(&mut self, node: &Node, mut state: State, last: bool) -> Flow {
        let is_word = |child: &&Rc<Node>| matches!(child.field, "name" | "argument");
        let lists = self.fields(node.children.iter().filter(is_word), &mut state);
        let before = state.clone();
        let mut temporary = Vec::new();
        for child in node.named().filter(|child| !is_word(child)) {
            if child.kind == "variable_assignment" {
                self.assign(child, &mut state);
                temporary.extend(child.field("name").map(|name| name.text()));
            } else {
                self.run(child, state.clone(), false);
            }
        }
        let mut flow = Flow::default();
        for argv in lists {
            flow = flow.or(self.dispatch(&argv, state.clone(), &node.at, last, true));
        }
        // Some shells keep an assignment made before a function or a special built-in.
        flow.map(|mut state| {
            temporary.iter().for_each(|name| state.set(name, &state.get(name) | &before.get(name)));
            state
        })
    }

    fn dispatch(&mut self, argv: &[Value], mut state: State, at: &Place, last: bool, functions: bool) -> Flow {
        let Some((name, arguments)) = argv.split_first() else { return Flow::either(state) };
        let operands = || &arguments[arguments.iter().take_while(|word| word.source().starts_with('-')).count()..];
        match name.text().unwrap_or_default() {
            name if functions && self.functions.contains_key(name) => {
                return self.call(name, arguments, state, at, last);
            }
            ":" | "true" => return Flow::success(state),
            "false" => return Flow::success(state).negated(),
            "test" => return Flow::of(decide(arguments, false), state),
            "[" => return Flow::of(arguments.split_last().and_then(|(_, words)| decide(words, false)), state),
            "exit" => return Flow::default(),
            "return" => {
                self.returned = merge(self.returned.take(), Some(state));
                return Flow::default();
            }
            "break" | "continue" => {
                self.left_loop = merge(self.left_loop.take(), Some(state));
                return Flow::default();
            }
            "exec" if !operands().is_empty() => {
                let renamed =
                    arguments.iter().take(arguments.len() - operands().len()).any(|word| word.source() == "-a");
                self.external(&operands()[usize::from(renamed)..], &state, at, self.main_process);
                return Flow::default();
            }
            "command" if arguments.first().is_some_and(|option| matches!(option.source(), "-v" | "-V")) => {}
            "command" | "builtin" | "time" | "coproc" => {
                return self.dispatch(operands(), state, at, last, name.source() == "time");
            }
            "." | "source" => return self.include(arguments, state, at, last),
            "eval" => return self.evaluate(arguments, state, at, last),
            "trap" => self.subshell(
                |shell| shell.evaluate(operands().get(..1).unwrap_or_default(), state.clone(), at, false),
                false,
            ),
            "alias" => arguments.iter().for_each(|definition| self.tracer.mention(definition.source())),
            "cd" | "pushd" => state.context.change_directory(operands().first().unwrap_or(&Value::Unknown("~".into()))),
            "popd" => state.context.directories = unknown("popd"),
            "set" => set(arguments, &mut state),
            "shift" => shift(arguments.first(), &mut state),
            "read" | "getopts" | "mapfile" | "readarray" | "let" | "printf" => {
                let assigns =
                    name.source() != "printf" || arguments.first().is_some_and(|option| option.source() == "-v");
                let line = self.input.clone().filter(|_| name.source() == "read" && operands().len() == 1);
                for word in arguments.iter().filter(|_| assigns) {
                    let variable = word.source().split(['=', '+', '-']).next().unwrap_or_default();
                    if variable.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
                        state.set(variable, line.clone().unwrap_or_else(|| unknown(&format!("${variable}"))));
                    }
                }
            }
            name if name == "exec" || INERT.contains(&name) => {}
            _ => self.external(argv, &state, at, last && self.main_process),
        }
        Flow::either(state)
    }

    fn external(&mut self, argv: &[Value], state: &State, at: &Place, terminal: bool) {
        let mut context = Context { terminal, ..state.context.clone() };
        // The child gets a variable only if it was exported, which is not followed: so none of them is certain.
        context.unsettle();
        self.tracer.run(argv, &context, at);
    }

    fn evaluate(&mut self, words: &[Value], state: State, at: &Place, last: bool) -> Flow {
        let text = words.iter().map(Value::source).collect::<Vec<_>>().join(" ");
        if words.iter().any(|word| word.text().is_none()) {
            let terminal = self.main_process && (last || text.starts_with("exec "));
            self.tracer.lose(at, TraceReason::DynamicEnvironmentReference, &text, terminal);
            self.tracer.mention(&text);
            return Flow::either(state.unsettled());
        }
        self.script(&Source::inline(&text, at), state, last)
    }

    pub(super) fn include(&mut self, words: &[Value], state: State, at: &Place, last: bool) -> Flow {
        let Some((name, arguments)) = words.split_first() else { return Flow::either(state) };
        let Some(name) = name.text() else {
            self.tracer.lose(at, TraceReason::DynamicEnvironmentReference, name.source(), last && self.main_process);
            return Flow::either(state.unsettled());
        };
        let mut files = self.tracer.find(name, &state.context, false);
        if files.is_empty() {
            files = self.tracer.find(&format!("./{name}"), &state.context, false);
        }
        if files.is_empty() {
            self.tracer.note(at, TraceReason::MissingFile, name);
            return Flow::either(state.unsettled());
        }
        let mut flow = Flow::default();
        for (called, file) in files {
            if !self.tracer.enter(at, name) {
                return Flow::either(state);
            }
            self.tracer.hop(at, HopKind::Source, &file);
            let source = Source::file(self.tracer.script(&file, at), &file.path);
            let (outer, mut inner) = (self.returned.take(), state.clone());
            inner.set("BASH_SOURCE", [Value::Fixed(called)].into());
            if !arguments.is_empty() {
                inner.arguments = [arguments.to_vec()].into();
            }
            flow = flow.or(self.script(&source, inner, last));
            flow = flow.or(std::mem::replace(&mut self.returned, outer).map(Flow::either).unwrap_or_default());
            self.tracer.leave();
        }
        flow.map(|mut after| {
            after.set("BASH_SOURCE", state.get("BASH_SOURCE"));
            if !arguments.is_empty() {
                after.arguments = state.arguments.clone();
            }
            after
        })
    }
}

fn set(arguments: &[Value], state: &mut State) {
    let mut rest = arguments;
    while let Some((option, tail)) = rest.split_first().filter(|(option, _)| option.source().starts_with(['-', '+'])) {
        if matches!(option.source(), "--" | "-") {
            state.arguments = [tail.to_vec()].into();
            return;
        }
        rest = tail.get(usize::from(option.source().ends_with('o'))..).unwrap_or_default();
    }
    if !rest.is_empty() {
        state.arguments = [rest.to_vec()].into();
    }
}

fn shift(count: Option<&Value>, state: &mut State) {
    let count = count.map_or(Some(1), |count| count.fixed()?.parse::<usize>().ok());
    let shifted = |list: &Vec<Value>| -> Vec<Vec<Value>> {
        // An unknown word may stand for many, so it is never shifted away.
        let known = list.iter().take_while(|word| word.text().is_some()).count();
        count.map_or(0..=known, |count| count.min(known)..=count.min(known)).map(|skip| list[skip..].to_vec()).collect()
    };
    state.arguments = super::state::bounded_lists(state.arguments.iter().flat_map(shifted).collect());
}
