//! Interprets a shell script's syntax tree over every state that it may be in.

mod builtin;
mod state;
mod syntax;
mod word;

pub(crate) use syntax::Source;

use crate::context::{Context, Role};
use crate::glob;
use crate::tracer::Tracer;
use crate::value::{Choices, Value, bounded, unknown};
use proofline_schemas::reach::{Place, TraceReason};
use state::{Flow, State, merge};
use std::collections::BTreeMap;
use std::rc::Rc;
use syntax::{Node, Parsed};

/// Rounds of a loop after which whatever still changes becomes unknown.
const MAX_ROUNDS: usize = 6;
/// Syntax nodes being interpreted at once, across all nested functions and includes.
const MAX_NESTING: usize = 200;

/// Where a statement stands. If nothing follows it, a command there is the one that keeps running.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    Last,
    NotLast,
}

/// The states at the end of one round of a loop.
struct Round {
    again: Option<State>,
    leaves: Option<State>,
}

struct Shell<'t, 'r> {
    tracer: &'t mut Tracer<'r>,
    /// Every definition seen for each name.
    functions: BTreeMap<String, Vec<Rc<Node>>>,
    calling: Vec<String>,
    /// Where this is `Terminal`, an `exec` replaces the container's main process.
    role: Role,
    /// The states in which `return`, and `break` or `continue`, were met.
    returned: Option<State>,
    left_loop: Option<State>,
    /// What `read` may get from the pipeline that it is in.
    input: Option<Choices>,
    nesting: usize,
}

pub(crate) fn interpret(
    tracer: &mut Tracer,
    source: Source,
    startup: &[String],
    zero: Value,
    arguments: &[Value],
    context: &Context,
) {
    let mut state = State::new(context.clone(), arguments);
    state.set("0", Choices::from([zero.clone()]));
    state.set("BASH_SOURCE", Choices::from([zero]));
    let mut shell = Shell {
        tracer,
        functions: BTreeMap::new(),
        calling: Vec::new(),
        role: context.role,
        returned: None,
        left_loop: None,
        input: None,
        nesting: 0,
    };
    for file in startup {
        let included = shell.include(&[Value::Fixed(file.clone())], state.clone(), &source.place(0), Position::NotLast);
        state = included.any().unwrap_or(state);
    }
    let position = shell.main_position();
    shell.script(&source, state, position);
}

impl Shell<'_, '_> {
    /// The role of a program that is started at a position.
    fn role_at(&self, position: Position) -> Role {
        match position {
            Position::Last => self.role,
            Position::NotLast => Role::Helper,
        }
    }

    /// The position of something that goes on running for as long as this shell does.
    fn main_position(&self) -> Position {
        match self.role {
            Role::Terminal => Position::Last,
            Role::Helper => Position::NotLast,
        }
    }

    fn script(&mut self, source: &Source, state: State, position: Position) -> Flow {
        self.tracer.count_parsing(&source.text);
        let Parsed { tree, first_error } = source.parse();
        if let Some(at) = first_error {
            self.tracer.lose(&at, TraceReason::UnsupportedSyntax, "the script could not be parsed here", Role::Helper);
            self.tracer.mention(&source.text);
        }
        match tree {
            Some(tree) => self.run(&tree, state, position),
            None => {
                self.tracer.lose(
                    &source.place(0),
                    TraceReason::RecursionLimitReached,
                    "the script nests too deeply",
                    Role::Terminal,
                );
                Flow::either(state)
            }
        }
    }

    fn run(&mut self, node: &Rc<Node>, state: State, position: Position) -> Flow {
        if self.nesting == MAX_NESTING {
            self.tracer.lose(
                &node.at,
                TraceReason::RecursionLimitReached,
                "the script nests too deeply",
                Role::Terminal,
            );
            return Flow::either(state);
        }
        self.tracer.count_copies(1, &state.context, state.arguments.iter().flatten());
        if !self.tracer.step(&node.at) {
            return Flow::default();
        }
        self.nesting += 1;
        let flow = self.statement(node, state, position);
        self.nesting -= 1;
        flow
    }

    fn statement(&mut self, node: &Rc<Node>, mut state: State, position: Position) -> Flow {
        match node.kind {
            "command" => self.command(node, state, position),
            "variable_assignment" => {
                self.assign(node, &mut state);
                Flow::either(state)
            }
            "declaration_command" | "unset_command" => self.declare(node, state),
            "function_definition" => {
                self.define(node);
                Flow::success(state)
            }
            "list" => self.list(node, state, position),
            "negated_command" => self.sequence(node.named(), state, Position::NotLast).negated(),
            "test_command" => self.test(node, state),
            "if_statement" | "elif_clause" => self.conditional(node, state, position),
            "case_statement" => self.case(node, state, position),
            "for_statement" => self.for_loop(node, state),
            "while_statement" | "c_style_for_statement" => self.while_loop(node, state),
            "pipeline" => self.pipeline(node, state, position),
            "subshell" | "command_substitution" | "process_substitution" => {
                self.subshell(position, |shell| shell.sequence(node.named(), state.clone(), position));
                Flow::either(state)
            }
            "redirected_statement" => self.redirected(node, state, position),
            "compound_statement" if node.text().starts_with("((") => {
                self.forget_arithmetic(node.children.iter(), &mut state);
                self.sequence(node.named(), state, Position::NotLast).undecided()
            }
            "program" | "compound_statement" | "do_group" | "else_clause" => {
                self.sequence(node.named(), state, position)
            }
            // A word or a redirection: only the commands inside it matter.
            _ => self.sequence(node.named(), state, Position::NotLast).undecided(),
        }
    }

    fn define(&mut self, function: &Node) {
        let Some(name) = function.field("name") else { return };
        let Some(body) = function.field("body") else { return };
        let bodies = self.functions.entry(name.text().to_owned()).or_default();
        if !bodies.iter().any(|known| known.at == body.at) {
            bodies.push(body.clone());
        }
    }

    fn pipeline(&mut self, node: &Node, state: State, position: Position) -> Flow {
        let outer = self.input.clone();
        for stage in node.named() {
            self.subshell(position, |shell| shell.run(stage, state.clone(), Position::NotLast));
            self.input = self.piped(stage, &mut state.clone());
        }
        self.input = outer;
        Flow::either(state)
    }

    fn redirected(&mut self, node: &Node, state: State, position: Position) -> Flow {
        let outer = self.input.take();
        let redirects = || node.named().filter(|child| child.field != "body");
        let Some(body) = node.field("body") else { return self.sequence(redirects(), state, Position::NotLast) };
        // The grammar hangs what follows a here-document's marker, such as `| sh`, on the redirection.
        self.sequence(redirects(), state.clone(), Position::NotLast);
        let replaces_input = redirects().any(|redirect| redirect.text().contains('<'));
        self.input = if replaces_input { None } else { outer.clone() };
        let flow = self.run(body, state, position);
        self.input = outer;
        flow
    }

    fn sequence<'n>(&mut self, nodes: impl Iterator<Item = &'n Rc<Node>>, state: State, position: Position) -> Flow {
        let mut nodes = nodes.peekable();
        let mut flow = Flow::either(state);
        while let Some(node) = nodes.next() {
            let Some(state) = flow.any() else { return Flow::default() };
            flow = if node.background {
                // A job left in the background may be the very program that the container is for.
                self.subshell(Position::Last, |shell| shell.run(node, state.clone(), shell.main_position()));
                Flow::success(state)
            } else if nodes.peek().is_none() {
                self.run(node, state, position)
            } else {
                self.run(node, state, Position::NotLast)
            };
        }
        flow
    }

    fn subshell(&mut self, position: Position, body: impl FnOnce(&mut Self) -> Flow) {
        let role = self.role;
        let returned = self.returned.take();
        let left_loop = self.left_loop.take();
        self.role = self.role_at(position);
        body(self);
        self.role = role;
        self.returned = returned;
        self.left_loop = left_loop;
    }

    fn list(&mut self, node: &Node, state: State, position: Position) -> Flow {
        let mut sides = node.named();
        let Some(left) = sides.next() else { return Flow::either(state) };
        let Some(right) = sides.next() else { return Flow::either(state) };
        if node.children.iter().any(|child| child.kind == "||") {
            let first = self.run(left, state, position);
            let second = self.run_if_reached(right, first.no, position);
            second.or(Flow { yes: first.yes, no: None })
        } else {
            let first = self.run(left, state, Position::NotLast);
            let second = self.run_if_reached(right, first.yes, position);
            second.or(Flow { yes: None, no: first.no })
        }
    }

    fn run_if_reached(&mut self, node: &Rc<Node>, state: Option<State>, position: Position) -> Flow {
        match state {
            Some(state) => self.run(node, state, position),
            None => Flow::default(),
        }
    }

    /// For an `elif`, the flow's `no` is the state in which the next clause is tried.
    fn conditional(&mut self, node: &Node, state: State, position: Position) -> Flow {
        let is_clause = |child: &&Rc<Node>| matches!(child.kind, "elif_clause" | "else_clause");
        let then = node.children.iter().position(|child| child.kind == "then").unwrap_or(0);
        let (condition, body) = node.children.split_at(then);
        let test = self.sequence(condition.iter().filter(|child| child.is_named), state, Position::NotLast);
        let body = body.iter().filter(|child| child.is_named && !is_clause(child));
        let mut done = test.yes.and_then(|state| self.sequence(body, state, position).any());
        let mut rest = test.no;
        if node.kind == "elif_clause" {
            return Flow { yes: done, no: rest };
        }
        for clause in node.named().filter(is_clause) {
            let Some(state) = rest.take() else { break };
            let flow = self.run(clause, state, position);
            if clause.kind == "elif_clause" {
                done = merge(done, flow.yes);
                rest = flow.no;
            } else {
                done = merge(done, flow.any());
            }
        }
        Flow::either_if_reached(merge(done, rest))
    }

    fn case(&mut self, node: &Node, mut state: State, position: Position) -> Flow {
        let subject = node.field("value");
        // The values of the subject that no item has certainly taken yet.
        let mut open = match subject {
            Some(word) => self.text(word, &mut state),
            None => unknown("case"),
        };
        let variable = subject.and_then(|word| word.sole_variable());
        let mut done = None;
        let mut falling = None;
        for item in node.named().filter(|child| child.kind == "case_item") {
            let patterns: Vec<_> = item
                .named()
                .filter(|child| child.field == "value")
                .map(|word| self.pattern(word, &mut state))
                .collect();
            let fits = |value: &Value, pattern: &Option<String>| match (value.fixed(), pattern) {
                (_, Some(pattern)) if pattern == "*" => Some(true),
                (Some(text), Some(pattern)) => Some(glob::matches(pattern, text)),
                _ => None,
            };
            let may_fit = |value: &Value| patterns.iter().any(|pattern| fits(value, pattern) != Some(false));
            let taken: Choices = open.iter().filter(|value| may_fit(value)).cloned().collect();
            let goes_on = item.children.iter().any(|child| matches!(child.kind, ";&" | ";;&"));
            open.retain(|value| goes_on || !patterns.iter().any(|pattern| fits(value, pattern) == Some(true)));
            let mut entered = None;
            if !taken.is_empty() {
                let mut narrowed = state.clone();
                if let Some(name) = variable {
                    narrowed.set(name, taken);
                }
                entered = Some(narrowed);
            }
            if let Some(entered) = merge(entered, falling.take()) {
                let after = self.sequence(item.named().filter(|child| child.field != "value"), entered, position).any();
                if goes_on {
                    falling = after.clone();
                }
                done = merge(done, after);
            }
        }
        if !open.is_empty() {
            done = merge(done, Some(state));
        }
        Flow::either_if_reached(done)
    }

    /// `while`, `until`, and `for` in the style of C.
    fn while_loop(&mut self, node: &Node, state: State) -> Flow {
        self.repeat(state, |shell, mut state| {
            if node.kind == "c_style_for_statement" {
                shell.forget_arithmetic(node.children.iter(), &mut state);
            }
            let mut head = shell.sequence(node.named().filter(|child| child.field != "body"), state, Position::NotLast);
            if node.text().starts_with("until") {
                head = head.negated();
            }
            let again = match node.field("body") {
                Some(body) => shell.run_if_reached(body, head.yes, Position::NotLast).any(),
                None => None,
            };
            Round { again, leaves: head.no }
        })
    }

    fn for_loop(&mut self, node: &Node, mut state: State) -> Flow {
        let words: Vec<_> = node.named().filter(|child| child.field == "value").collect();
        let lists = if words.is_empty() { state.arguments.clone() } else { self.fields(words.into_iter(), &mut state) };
        let values = bounded(lists.into_iter().flatten().collect());
        let Some(name) = node.field("variable") else { return Flow::either(state) };
        let Some(body) = node.field("body") else { return Flow::either(state) };
        self.repeat(state, |shell, state| {
            let mut after = None;
            for value in &values {
                let mut state = state.clone();
                state.set(name.text(), Choices::from([value.clone()]));
                after = merge(after, shell.run(body, state, Position::NotLast).any());
            }
            Round { again: after, leaves: Some(state) }
        })
    }

    /// Runs rounds of a loop until its state stops changing.
    fn repeat(&mut self, mut state: State, mut round: impl FnMut(&mut Self, State) -> Round) -> Flow {
        let outer = self.left_loop.take();
        let mut done = None;
        let mut left = None;
        for count in 0.. {
            let Round { again, leaves } = round(self, state.clone());
            left = merge(left, self.left_loop.take());
            done = merge(done, leaves);
            let mut next = merge(merge(again, left.clone()), Some(state.clone())).unwrap_or_else(|| state.clone());
            if count >= MAX_ROUNDS {
                next.widen(&state);
            }
            if next == state || count > 2 * MAX_ROUNDS {
                break;
            }
            state = next;
        }
        // `break 2` leaves the outer loop too.
        self.left_loop = merge(outer, left.clone());
        Flow::either_if_reached(merge(done, left))
    }

    fn forget_arithmetic<'n>(&self, nodes: impl Iterator<Item = &'n Rc<Node>>, state: &mut State) {
        for node in nodes.filter(|node| node.field != "body") {
            let names = node.text().split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
            for name in names.filter(|name| name.starts_with(|c: char| !c.is_ascii_digit())) {
                state.context.variables.remove(name);
            }
        }
    }

    fn call(&mut self, name: &str, arguments: &[Value], state: State, at: &Place, position: Position) -> Flow {
        let bodies = self.functions.get(name).cloned().unwrap_or_default();
        if self.calling.iter().filter(|caller| *caller == name).count() > 1 {
            self.tracer.lose(at, TraceReason::RecursionLimitReached, name, Role::Helper);
            return Flow::either(state);
        }
        self.calling.push(name.to_owned());
        let outer = self.returned.take();
        let mut inner = state.clone();
        inner.arguments = [arguments.to_vec()].into();
        inner.locals = Default::default();
        let mut flow = Flow::default();
        for body in &bodies {
            flow = flow.or(self.run(body, inner.clone(), position));
        }
        let returned = std::mem::replace(&mut self.returned, outer);
        self.calling.pop();
        flow.or(Flow::either_if_reached(returned)).map(|inner| inner.back_in(&state))
    }
}
