//! Simple commands, and those that the shell carries out itself.

use super::state::{Flow, State, merge};
use super::syntax::Node;
use super::{Position, Shell, Source};
use crate::context::{Context, Role};
use crate::glob;
use crate::path_search::{Found, Search};
use crate::value::{Choices, Value, unknown};
use proofline_schemas::reach::{HopKind, Place, TraceReason};
use std::rc::Rc;

/// Built-in commands that start nothing and change nothing that the trace follows.
const INERT: &[&str] = &[
    "echo", "pwd", "umask", "ulimit", "wait", "kill", "type", "hash", "shopt", "jobs", "times", "disown", "export",
    "local", "readonly", "declare", "unset", "unalias", "bg", "fg", "caller", "compgen", "complete",
];

/// The two forms of the shell's test.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Test {
    /// `test` and `[`.
    Posix,
    /// `[[`, in which the right side of a comparison is a pattern.
    Extended,
}

/// Decides a test of strings or numbers. Tests of files stay open, since anything may be mounted.
fn decide(words: &[Value], test: Test) -> Option<bool> {
    let words: Vec<&str> = words.iter().map(Value::fixed).collect::<Option<_>>()?;
    let negations = words.iter().take_while(|word| **word == "!").count().min(words.len().saturating_sub(1));
    let truth = match words[negations..] {
        [text] | ["-n", text] => !text.is_empty(),
        ["-z", text] => text.is_empty(),
        [_, _, pattern] if test == Test::Extended && (glob::is_pattern(pattern) || pattern.contains('(')) => {
            return None;
        }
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
    let is_negated = negations % 2 == 1;
    Some(if is_negated { !truth } else { truth })
}

/// The arguments after the leading options.
fn operands(arguments: &[Value]) -> &[Value] {
    let options = arguments.iter().take_while(|word| word.source().starts_with('-')).count();
    &arguments[options..]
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
        let test = if node.text().starts_with("[[") { Test::Extended } else { Test::Posix };
        let arithmetic = node.text().starts_with("((");
        if arithmetic {
            self.forget_arithmetic(node.children.iter(), &mut state);
        }
        // `[[` splits no words, so a list of another length is not what it would see.
        let count = words.len();
        let lists = self.fields(words.into_iter(), &mut state);
        let mut flow = Flow::default();
        for list in &lists {
            let truth = if arithmetic || list.len() != count { None } else { decide(list, test) };
            flow = flow.or(Flow::of(truth, state.clone()));
        }
        flow
    }

    pub(super) fn assign(&mut self, node: &Node, state: &mut State) {
        let Some(name) = node.field("name") else { return };
        let mut values = match node.field("value") {
            Some(word) => self.text(word, state),
            None => Choices::from([Value::Fixed(String::new())]),
        };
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
                        state.context.variables.remove(value.source());
                    }
                    None => {}
                }
            }
        }
        Flow::success(state)
    }

    pub(super) fn command(&mut self, node: &Node, mut state: State, position: Position) -> Flow {
        let is_word = |child: &&Rc<Node>| matches!(child.field, "name" | "argument");
        let lists = self.fields(node.children.iter().filter(is_word), &mut state);
        let before = state.clone();
        let mut temporary = Vec::new();
        for child in node.named().filter(|child| !is_word(child)) {
            if child.kind == "variable_assignment" {
                self.assign(child, &mut state);
                temporary.extend(child.field("name").map(|name| name.text()));
            } else {
                self.run(child, state.clone(), Position::NotLast);
            }
        }
        let mut flow = Flow::default();
        for argv in lists {
            flow = flow.or(self.dispatch(&argv, state.clone(), &node.at, position));
        }
        // Some shells keep an assignment made before a function or a special built-in.
        flow.map(|mut state| {
            temporary.iter().for_each(|name| state.set(name, &state.get(name) | &before.get(name)));
            state
        })
    }

    /// Runs the function of that name if there is one, and otherwise a built-in or a program.
    fn dispatch(&mut self, argv: &[Value], state: State, at: &Place, position: Position) -> Flow {
        let Some((name, arguments)) = argv.split_first() else { return Flow::either(state) };
        let name = name.text().unwrap_or_default();
        if self.functions.contains_key(name) {
            return self.call(name, arguments, state, at, position);
        }
        self.builtin_or_program(argv, state, at, position)
    }

    fn builtin_or_program(&mut self, argv: &[Value], mut state: State, at: &Place, position: Position) -> Flow {
        let Some((name, arguments)) = argv.split_first() else { return Flow::either(state) };
        let operands = operands(arguments);
        match name.text().unwrap_or_default() {
            ":" | "true" => return Flow::success(state),
            "false" => return Flow::success(state).negated(),
            "test" => return Flow::of(decide(arguments, Test::Posix), state),
            "[" => return Flow::of(arguments.split_last().and_then(|(_, words)| decide(words, Test::Posix)), state),
            "exit" => return Flow::default(),
            "return" => {
                self.returned = merge(self.returned.take(), Some(state));
                return Flow::default();
            }
            "break" | "continue" => {
                self.left_loop = merge(self.left_loop.take(), Some(state));
                return Flow::default();
            }
            "exec" if !operands.is_empty() => {
                // After `-a`, the first operand is the name that the program sees as its own.
                let options = &arguments[..arguments.len() - operands.len()];
                let is_renamed = options.iter().any(|word| word.source() == "-a");
                let command = if is_renamed { &operands[1..] } else { operands };
                self.external(command, &state, at, self.role);
                return Flow::default();
            }
            "command" if arguments.first().is_some_and(|option| matches!(option.source(), "-v" | "-V")) => {}
            "time" => return self.dispatch(operands, state, at, position),
            "command" | "builtin" | "coproc" => return self.builtin_or_program(operands, state, at, position),
            "." | "source" => return self.include(arguments, state, at, position),
            "eval" => return self.evaluate(arguments, state, at, position),
            "trap" => {
                let handler = operands.get(..1).unwrap_or_default();
                self.subshell(Position::NotLast, |shell| shell.evaluate(handler, state.clone(), at, Position::NotLast));
            }
            "alias" => arguments.iter().for_each(|definition| self.tracer.mention(definition.source())),
            "cd" | "pushd" => state.context.change_directory(operands.first().unwrap_or(&Value::Unknown("~".into()))),
            "popd" => state.context.directories = unknown("popd"),
            "set" => set(arguments, &mut state),
            "shift" => shift(arguments.first(), &mut state),
            "printf" if arguments.first().is_none_or(|option| option.source() != "-v") => {}
            "read" if operands.len() == 1 => assign_named(arguments, self.input.as_ref(), &mut state),
            "read" | "getopts" | "mapfile" | "readarray" | "let" | "printf" => {
                assign_named(arguments, None, &mut state)
            }
            name if name == "exec" || INERT.contains(&name) => {}
            _ => self.external(argv, &state, at, self.role_at(position)),
        }
        Flow::either(state)
    }

    fn external(&mut self, argv: &[Value], state: &State, at: &Place, role: Role) {
        let mut context = Context { role, ..state.context.clone() };
        // The child gets a variable only if it was exported, which is not followed: so none of them is certain.
        context.unsettle();
        self.tracer.run(argv, &context, at);
    }

    fn evaluate(&mut self, words: &[Value], state: State, at: &Place, position: Position) -> Flow {
        let text = words.iter().map(Value::source).collect::<Vec<_>>().join(" ");
        if words.iter().any(|word| word.text().is_none()) {
            let role = if text.starts_with("exec ") { self.role } else { self.role_at(position) };
            self.tracer.lose(at, TraceReason::DynamicEnvironmentReference, &text, role);
            self.tracer.mention(&text);
            return Flow::either(state.unsettled());
        }
        self.script(&Source::inline(&text, at), state, position)
    }

    pub(super) fn include(&mut self, words: &[Value], state: State, at: &Place, position: Position) -> Flow {
        let Some((name, arguments)) = words.split_first() else { return Flow::either(state) };
        let Some(name) = name.text() else {
            let role = self.role_at(position);
            self.tracer.lose(at, TraceReason::DynamicEnvironmentReference, name.source(), role);
            return Flow::either(state.unsettled());
        };
        let mut files = self.tracer.find(name, &state.context, Search::AnyFile);
        if files.is_empty() {
            files = self.tracer.find(&format!("./{name}"), &state.context, Search::AnyFile);
        }
        if files.is_empty() {
            self.tracer.note(at, TraceReason::MissingFile, name);
            return Flow::either(state.unsettled());
        }
        let mut flow = Flow::default();
        for Found { called, file } in files {
            if !self.tracer.enter(at, name) {
                return Flow::either(state);
            }
            self.tracer.hop(at, HopKind::Source, &file);
            let source = Source::file(self.tracer.script(&file, at), &file.path);
            let outer = self.returned.take();
            let mut inner = state.clone();
            inner.set("BASH_SOURCE", [Value::Fixed(called)].into());
            if !arguments.is_empty() {
                inner.arguments = [arguments.to_vec()].into();
            }
            flow = flow.or(self.script(&source, inner, position));
            let returned = std::mem::replace(&mut self.returned, outer);
            flow = flow.or(Flow::either_if_reached(returned));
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

/// Gives `values`, or else an unknown value, to each variable that a built-in's arguments name.
fn assign_named(arguments: &[Value], values: Option<&Choices>, state: &mut State) {
    for word in arguments {
        let variable = word.source().split(['=', '+', '-']).next().unwrap_or_default();
        if variable.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
            state.set(variable, values.cloned().unwrap_or_else(|| unknown(&format!("${variable}"))));
        }
    }
}

fn set(arguments: &[Value], state: &mut State) {
    let mut rest = arguments;
    while let Some((option, tail)) = rest.split_first()
        && option.source().starts_with(['-', '+'])
    {
        if matches!(option.source(), "--" | "-") {
            state.arguments = [tail.to_vec()].into();
            return;
        }
        let takes_value = option.source().ends_with('o');
        rest = if takes_value { tail.get(1..).unwrap_or_default() } else { tail };
    }
    if !rest.is_empty() {
        state.arguments = [rest.to_vec()].into();
    }
}

fn shift(count: Option<&Value>, state: &mut State) {
    let count = match count {
        Some(word) => word.fixed().and_then(|text| text.parse::<usize>().ok()),
        None => Some(1),
    };
    let shifted = |list: &Vec<Value>| -> Vec<Vec<Value>> {
        // An unknown word may stand for many, so it is never shifted away.
        let known = list.iter().take_while(|word| word.text().is_some()).count();
        match count {
            Some(count) => vec![list[count.min(known)..].to_vec()],
            None => (0..=known).map(|skip| list[skip..].to_vec()).collect(),
        }
    };
    state.arguments = super::state::bounded_lists(state.arguments.iter().flat_map(shifted).collect());
}
