//! Word expansion: quotes, parameters, command substitution, field splitting and patterns.

use super::state::{Lists, State, bounded_lists, unknown_list};
use super::syntax::Node;
use super::{Position, Shell};
use crate::path_search::Search;
use crate::rootfs::file_name;
use crate::value::{Choices, Value, bounded, unknown};
use crate::{expand_glob, glob, parent, walk};
use std::rc::Rc;

/// Trimming a pattern tries every split of the text, so it is done for short texts only.
const MAX_TRIMMED: usize = 512;
const FIND_DEPTH: usize = 8;

fn fixed(text: impl Into<String>) -> Choices {
    Choices::from([Value::Fixed(text.into())])
}

fn product(heads: &Choices, tails: &Choices) -> Choices {
    bounded(heads.iter().flat_map(|head| tails.iter().map(move |tail| head.concat(tail))).collect())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Quoting {
    Bare,
    DoubleQuoted,
}

/// Removes backslashes. Inside double quotes only a few characters can be escaped.
fn unescape(text: &str, quoting: Quoting) -> String {
    let mut plain = String::new();
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        if character != '\\' {
            plain.push(character);
            continue;
        }
        match characters.next() {
            None => plain.push('\\'),
            Some('\n') => {}
            Some(next) if quoting == Quoting::DoubleQuoted && !"$`\"\\".contains(next) => plain.extend(['\\', next]),
            Some(next) => plain.push(next),
        }
    }
    plain
}

fn is_quoted(node: &Node) -> bool {
    matches!(node.kind, "string" | "raw_string" | "ansi_c_string")
}

fn parts(word: &Rc<Node>) -> &[Rc<Node>] {
    match word.kind {
        "command_name" => word.children.first().map_or(&[], parts),
        "concatenation" => &word.children,
        _ => std::slice::from_ref(word),
    }
}

fn trim(value: &Value, operator: &str, pattern: &str) -> Option<Value> {
    let text = value.text().filter(|text| text.len() <= MAX_TRIMMED)?;
    let mut cuts: Vec<usize> = (0..=text.len()).filter(|&at| text.is_char_boundary(at)).collect();
    if matches!(operator, "##" | "%") {
        cuts.reverse();
    }
    for at in cuts {
        let (head, tail) = text.split_at(at);
        let (removed, kept) = if operator.starts_with('#') { (head, tail) } else { (tail, head) };
        if glob::matches(pattern, removed) {
            return Some(value.with(kept));
        }
    }
    Some(value.clone())
}

impl Shell<'_, '_> {
    /// A word's possible texts, with no field splitting. Commands inside it are run.
    pub(super) fn text(&mut self, node: &Rc<Node>, state: &mut State) -> Choices {
        match node.kind {
            "word" if node.text().starts_with('~') => unknown(node.text()),
            "word" | "number" | "variable_name" | "test_operator" | "extglob_pattern" if node.children.is_empty() => {
                fixed(unescape(node.text(), Quoting::Bare))
            }
            "raw_string" => fixed(node.slice(node.range.start + 1..node.range.end.saturating_sub(1))),
            "command_name" | "concatenation" => self.joined(parts(node), state),
            "string" => self.double_quoted(node, state),
            "simple_expansion" => state.get(node.text().trim_start().get(1..).unwrap_or_default()),
            "expansion" => self.parameter(node, state).unwrap_or_else(|| self.opaque(node, state)),
            "command_substitution" => {
                let unknown = self.opaque(node, state);
                self.output(node, state).unwrap_or(unknown)
            }
            _ if !node.is_named => fixed(node.text()),
            _ => self.opaque(node, state),
        }
    }

    fn double_quoted(&mut self, node: &Node, state: &mut State) -> Choices {
        let literal = |from: usize, to: usize| fixed(unescape(node.slice(from..to), Quoting::DoubleQuoted));
        let mut texts = fixed("");
        let mut at = node.range.start + 1;
        for part in node.named().filter(|part| part.kind != "string_content") {
            // The grammar counts blanks before a `$` as part of the expansion.
            let start = part.range.end - part.text().trim_start().len();
            texts = product(&texts, &literal(at, start));
            texts = product(&texts, &self.text(part, state));
            at = part.range.end;
        }
        product(&texts, &literal(at, node.range.end.saturating_sub(1)))
    }

    fn opaque(&mut self, node: &Rc<Node>, state: &mut State) -> Choices {
        self.run(node, state.clone(), Position::NotLast);
        if node.kind == "arithmetic_expansion" && node.text().contains(['=', '+', '-']) {
            self.forget_arithmetic(node.children.iter(), state);
        }
        unknown(node.text())
    }

    fn joined(&mut self, parts: &[Rc<Node>], state: &mut State) -> Choices {
        parts.iter().fold(fixed(""), |texts, part| product(&texts, &self.text(part, state)))
    }

    /// A pattern whose quoted parts match only themselves, if it is certain.
    pub(super) fn pattern(&mut self, word: &Rc<Node>, state: &mut State) -> Option<String> {
        let mut pattern = String::new();
        // Every part is expanded even when the result is already uncertain, since a part may run commands.
        let mut is_certain = true;
        for part in parts(word) {
            let texts = self.text(part, state);
            let text = match part.kind {
                "word" | "extglob_pattern" | "regex" => {
                    Some(part.text()).filter(|text| !text.contains(['(', '$', '"', '\'', '|']) && !text.contains("[:"))
                }
                _ if texts.len() == 1 => texts.first().and_then(Value::fixed),
                _ => None,
            };
            match text {
                Some(text) if is_quoted(part) => pattern.extend(text.chars().flat_map(|c| ['\\', c])),
                Some(text) => pattern.push_str(text),
                None => is_certain = false,
            }
        }
        if is_certain { Some(pattern) } else { None }
    }

    fn parameter(&mut self, node: &Node, state: &mut State) -> Option<Choices> {
        let [_, name, rest @ .., _] = node.children.as_slice() else { return None };
        let name = match name.text() {
            "BASH_SOURCE[0]" => "BASH_SOURCE",
            text if name.is_named && name.kind != "subscript" => text,
            _ => return None,
        };
        let values = state.get(name);
        let Some((operator, operand)) = rest.split_first() else { return Some(values) };
        let is_empty = |value: &Value| value.text().is_none_or(str::is_empty);
        Some(match operator.text() {
            operator @ (":-" | "-" | ":=" | "=") => {
                let fallback = self.joined(operand, state);
                let mut result = Choices::new();
                for value in &values {
                    if value.text().is_none() {
                        result.extend(fallback.iter().map(Value::unsettled));
                    } else if is_empty(value) {
                        result.extend(product(&Choices::from([value.clone()]), &fallback));
                    }
                    if !is_empty(value) || (value.text().is_some() && !operator.starts_with(':')) {
                        result.insert(value.clone());
                    }
                }
                if operator.ends_with('=') {
                    state.set(name, result.clone());
                }
                result
            }
            ":+" | "+" => &self.joined(operand, state) | &fixed(""),
            ":?" | "?" => values,
            operator @ ("#" | "##" | "%" | "%%") => {
                let [word] = operand else { return None };
                let pattern = self.pattern(word, state)?;
                values.iter().map(|value| trim(value, operator, &pattern)).collect::<Option<_>>()?
            }
            ":" => {
                let numbers: Vec<usize> =
                    operand.iter().filter(|n| n.is_named).map(|n| n.text().parse().ok()).collect::<Option<_>>()?;
                if "@*".contains(name) {
                    return None;
                }
                let skip = *numbers.first()?;
                let take = *numbers.get(1).unwrap_or(&usize::MAX);
                values.iter().map(|v| v.with(v.source().chars().skip(skip).take(take).collect::<String>())).collect()
            }
            _ => return None,
        })
    }

    /// What the few commands that scripts use to find files would print.
    fn output(&mut self, substitution: &Node, state: &State) -> Option<Choices> {
        let mut state = state.clone();
        if substitution.named().count() != 1 {
            return None;
        }
        let mut command = substitution.named().next()?;
        while matches!(command.kind, "redirected_statement" | "list") {
            if command.kind == "list" {
                let first = command.named().next().filter(|first| first.text().starts_with("cd "))?;
                state = self.run(first, state, Position::NotLast).yes?;
            }
            command = command.field("body").or_else(|| command.named().last())?;
        }
        let root = self.tracer.root;
        let mut printed = Choices::new();
        for argv in self.words_of(command, &mut state)? {
            let operand = argv.last()?;
            let words: Vec<&str> = argv.iter().map(Value::text).collect::<Option<_>>()?;
            match words.as_slice() {
                ["pwd", ..] => printed.extend(state.context.directories.iter().cloned()),
                ["dirname", .., path] => printed.extend([operand.with(parent(path))]),
                ["basename", path] => printed.extend([operand.with(file_name(path))]),
                ["readlink", "-f" | "-e", .., path] | ["realpath", .., path] => {
                    for path in state.context.absolute(path) {
                        let real = match root.directory(&path) {
                            Some(directory) => directory,
                            None => root.file(&path)?.path,
                        };
                        printed.insert(operand.with(real));
                    }
                }
                ["which", name] | ["command", "-v", name] | ["type", "-p" | "-P", name] => {
                    let found = self.tracer.find(name, &state.context, Search::Executables);
                    printed.extend(found.into_iter().map(|found| operand.with(found.called)));
                }
                _ => return None,
            }
        }
        if printed.is_empty() { None } else { Some(printed) }
    }

    fn words_of(&mut self, command: &Node, state: &mut State) -> Option<Lists> {
        if command.kind != "command" {
            return None;
        }
        let words = command.named().filter(|word| matches!(word.field, "name" | "argument"));
        Some(self.fields(words, state))
    }

    /// The lines that a stage of a pipeline may hand on: the files that `find` lists, through filters that only
    /// drop or order them.
    pub(super) fn piped(&mut self, stage: &Node, state: &mut State) -> Option<Choices> {
        let mut lines = Choices::new();
        let command: &Node = match stage.field("body") {
            Some(body) => body,
            None => stage,
        };
        for argv in self.words_of(command, state)? {
            match argv.iter().map(Value::text).collect::<Option<Vec<_>>>()?.as_slice() {
                ["sort" | "uniq" | "head" | "tail", options @ ..] if options.iter().all(|o| o.starts_with('-')) => {
                    lines.extend(self.input.clone()?);
                }
                ["find", rest @ ..] if !rest.iter().any(|word| matches!(*word, "-printf" | "-exec" | "d")) => {
                    let starts = rest.iter().filter(|word| **word != "-L").take_while(|word| !word.starts_with('-'));
                    let starts = starts.flat_map(|start| state.context.absolute(start));
                    lines.extend(starts.flat_map(|start| walk(self.tracer.root, &start, FIND_DEPTH)).map(Value::Fixed));
                }
                _ => return None,
            }
        }
        if lines.is_empty() { None } else { Some(bounded(lines)) }
    }

    /// The possible argument lists that some words expand to.
    pub(super) fn fields<'n>(&mut self, words: impl Iterator<Item = &'n Rc<Node>>, state: &mut State) -> Lists {
        let mut lists = Lists::from([Vec::new()]);
        for word in words {
            let tails = self.split(word, state);
            lists = bounded_lists(
                lists.iter().flat_map(|head| tails.iter().map(move |tail| [&head[..], tail].concat())).collect(),
            );
        }
        lists
    }

    fn split(&mut self, word: &Rc<Node>, state: &mut State) -> Lists {
        if matches!(word.text(), "\"$@\"" | "\"${@}\"" | "${1+\"$@\"}") {
            return state.arguments.clone();
        }
        let bare = || parts(word).iter().filter(|part| !is_quoted(part));
        let splits = bare().any(|part| part.kind.ends_with("expansion") || part.kind == "command_substitution");
        let globs = splits || bare().any(|part| glob::is_pattern(part.text()));
        let texts = self.text(word, state);
        if bare().any(|part| part.text() == "{") && word.text().contains(',') {
            return unknown_list(word.text());
        }
        let paths = |field: Value| -> Vec<Value> {
            let patterns = match field.text() {
                Some(pattern) if globs && glob::is_pattern(pattern) => state.context.absolute(pattern),
                _ => return vec![field],
            };
            let found: Vec<_> =
                patterns.iter().flat_map(|p| expand_glob(self.tracer.root, p)).map(|p| field.with(p)).collect();
            if found.is_empty() { vec![field] } else { found }
        };
        let fields = |value: Value| match value.text() {
            Some(text) if splits => text.split_whitespace().flat_map(|field| paths(value.with(field))).collect(),
            _ => paths(value),
        };
        texts.into_iter().map(fields).collect()
    }
}
