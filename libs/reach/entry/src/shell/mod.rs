//! Interprets a shell script's syntax tree over every state that it may be in.

mod builtin;
mod state;
mod syntax;
mod word;

pub(crate) use syntax::Source;

use crate::command::{Context, Tracer};
use crate::glob;
use crate::value::{Choices, Value, bounded, unknown};
use proofline_schemas::reach::{Place, TraceReason};
use state::{Flow, State, merge};
use std::collections::BTreeMap;
use std::rc::Rc;
use syntax::Node;

/// Rounds of a loop after which whatever still changes becomes unknown.
const MAX_ROUNDS: usize = 6;
/// Syntax nodes being interpreted at once, across all nested functions and includes.
const MAX_NESTING: usize = 200;

struct Shell<'t, 'r> {
    tracer: &'t mut Tracer<'r>,
    /// Every definition seen for each name.
    functions: BTreeMap<String, Vec<Rc<Node>>>,
    calling: Vec<String>,
    /// `exec` here replaces the container's main process.
    main_process: bool,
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
    let (functions, calling, main_process) = (BTreeMap::new(), Vec::new(), context.terminal);
    let mut shell =
        Shell { tracer, functions, calling, main_process, returned: None, left_loop: None, input: None, nesting: 0 };
    for file in startup {
        let included = shell.include(&[Value::Fixed(file.clone())], state.clone(), &source.place(0), false);
        state = included.any().unwrap_or(state);
    }
    shell.script(&source, state, context.terminal);
}

impl Shell<'_, '_> {
    fn script(&mut self, source: &Source, state: State, last: bool) -> Flow {
        self.tracer.count_parsing(&source.text);
        let (tree, fault) = source.parse();
        if let Some(at) = fault {
            self.tracer.lose(&at, TraceReason::UnsupportedSyntax, "the script could not be parsed here", false);
            self.tracer.mention(&source.text);
        }
        match tree {
            Some(tree) => self.run(&tree, state, last),
            None => {
                self.tracer.lose(
                    &source.place(0),
                    TraceReason::RecursionLimitReached,
                    "the script nests too deeply",
                    true,
                );
                Flow::either(state)
            }
        }
    }

    /// `last` is set where nothing follows, so that a command here is the one that keeps running.
    fn run(&mut self, node: &Rc<Node>, state: State, last: bool) -> Flow {
        if self.nesting == MAX_NESTING {
            self.tracer.lose(&node.at, TraceReason::RecursionLimitReached, "the script nests too deeply", true);
            return Flow::either(state);
        }
        self.tracer.count_copies(1, &state.context, state.arguments.iter().flatten());
        if !self.tracer.step(&node.at) {
            return Flow::default();
        }
        self.nesting += 1;
        let flow = self.statement(node, state, last);
        self.nesting -= 1;
        flow
    }

    fn statement(&mut self, node: &Rc<Node>, mut state: State, last: bool) -> Flow {
        match node.kind {
            "command" => self.command(node, state, last),
            "variable_assignment" => {
                self.assign(node, &mut state);
                Flow::either(state)
            }
            "declaration_command" | "unset_command" => self.declare(node, state),
            "function_definition" => {
                if let (Some(name), Some(body)) = (node.field("name"), node.field("body")) {
                    let bodies = self.functions.entry(name.text().to_owned()).or_default();
                    if !bodies.iter().any(|known| known.at == body.at) {
                        bodies.push(body.clone());
                    }
                }
                Flow::success(state)
            }
            "list" => self.list(node, state, last),
            "negated_command" => self.sequence(node.named(), state, false).negated(),
            "test_command" => self.test(node, state),
            "if_statement" | "elif_clause" => self.conditional(node, state, last),
            "case_statement" => self.case(node, state, last),
            "for_statement" => self.for_loop(node, state),
            "while_statement" | "c_style_for_statement" => self.repeat(state, |shell, mut state| {
                shell.forget_arithmetic(node.children.iter().filter(|_| node.kind != "while_statement"), &mut state);
                let head = shell.sequence(node.named().filter(|child| child.field != "body"), state, false);
                let head = if node.text().starts_with("until") { head.negated() } else { head };
                let body =
                    node.field("body").zip(head.yes).and_then(|(body, state)| shell.run(body, state, false).any());
                (body, head.no)
            }),
            "pipeline" => {
                let outer = self.input.clone();
                for stage in node.named() {
                    self.subshell(|shell| shell.run(stage, state.clone(), false), last);
                    self.input = self.piped(stage, &mut state.clone());
                }
                self.input = outer;
                Flow::either(state)
            }
            "subshell" | "command_substitution" | "process_substitution" => {
                self.subshell(|shell| shell.sequence(node.named(), state.clone(), last), last);
                Flow::either(state)
            }
            "redirected_statement" => {
                let outer = self.input.take();
                let redirects = || node.named().filter(|child| child.field != "body");
                let Some(body) = node.field("body") else { return self.sequence(redirects(), state, false) };
                // The grammar hangs what follows a here-document's marker, such as `| sh`, on the redirection.
                self.sequence(redirects(), state.clone(), false);
                self.input = outer.clone().filter(|_| !redirects().any(|redirect| redirect.text().contains('<')));
                let flow = self.run(body, state, last);
                self.input = outer;
                flow
            }
            "compound_statement" if node.text().starts_with("((") => {
                self.forget_arithmetic(node.children.iter(), &mut state);
                self.sequence(node.named(), state, false).undecided()
            }
            "program" | "compound_statement" | "do_group" | "else_clause" => self.sequence(node.named(), state, last),
            // A word or a redirection: only the commands inside it matter.
            _ => self.sequence(node.named(), state, false).undecided(),
        }
    }

    fn sequence<'n>(&mut self, nodes: impl Iterator<Item = &'n Rc<Node>>, state: State, last: bool) -> Flow {
        let (mut nodes, mut flow) = (nodes.peekable(), Flow::either(state));
        while let Some(node) = nodes.next() {
            let Some(state) = flow.any() else { return Flow::default() };
            flow = if node.background {
                // A job left in the background may be the very program that the container is for.
                self.subshell(|shell| shell.run(node, state.clone(), shell.main_process), true);
                Flow::success(state)
            } else {
                self.run(node, state, last && nodes.peek().is_none())
            };
        }
        flow
    }

    fn subshell(&mut self, body: impl FnOnce(&mut Self) -> Flow, last: bool) {
        let outer = (self.main_process, self.returned.take(), self.left_loop.take());
        self.main_process &= last;
        body(self);
        (self.main_process, self.returned, self.left_loop) = outer;
    }

    fn list(&mut self, node: &Node, state: State, last: bool) -> Flow {
        let mut sides = node.named();
        let (Some(left), Some(right)) = (sides.next(), sides.next()) else { return Flow::either(state) };
        let or = node.children.iter().any(|child| child.kind == "||");
        let first = self.run(left, state, last && or);
        let (go_on, done) = if or {
            (first.no, Flow { yes: first.yes, no: None })
        } else {
            (first.yes, Flow { yes: None, no: first.no })
        };
        go_on.map(|state| self.run(right, state, last)).unwrap_or_default().or(done)
    }

    /// For an `elif`, the flow's `no` is the state in which the next clause is tried.
    fn conditional(&mut self, node: &Node, state: State, last: bool) -> Flow {
        let is_clause = |child: &&Rc<Node>| matches!(child.kind, "elif_clause" | "else_clause");
        let then = node.children.iter().position(|child| child.kind == "then").unwrap_or(0);
        let (condition, body) = node.children.split_at(then);
        let test = self.sequence(condition.iter().filter(|child| child.is_named), state, false);
        let body = body.iter().filter(|child| child.is_named && !is_clause(child));
        let mut done = test.yes.and_then(|state| self.sequence(body, state, last).any());
        let mut rest = test.no;
        if node.kind == "elif_clause" {
            return Flow { yes: done, no: rest };
        }
        for clause in node.named().filter(is_clause) {
            let Some(state) = rest.take() else { break };
            let flow = self.run(clause, state, last);
            if clause.kind == "elif_clause" {
                (done, rest) = (merge(done, flow.yes), flow.no);
            } else {
                done = merge(done, flow.any());
            }
        }
        merge(done, rest).map(Flow::either).unwrap_or_default()
    }

    fn case(&mut self, node: &Node, mut state: State, last: bool) -> Flow {
        let subject = node.field("value");
        let mut open = subject.map_or_else(|| unknown("case"), |word| self.text(word, &mut state));
        let variable = subject.and_then(|word| word.sole_variable());
        let (mut done, mut falling) = (None, None);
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
            let taken: Choices =
                open.iter().filter(|v| patterns.iter().any(|p| fits(v, p) != Some(false))).cloned().collect();
            let goes_on = item.children.iter().any(|child| matches!(child.kind, ";&" | ";;&"));
            open.retain(|value| goes_on || !patterns.iter().any(|pattern| fits(value, pattern) == Some(true)));
            let entered = (!taken.is_empty()).then(|| {
                let mut state = state.clone();
                variable.iter().for_each(|name| state.set(name, taken.clone()));
                state
            });
            if let Some(entered) = merge(entered, falling.take()) {
                let after = self.sequence(item.named().filter(|child| child.field != "value"), entered, last).any();
                falling = after.clone().filter(|_| goes_on);
                done = merge(done, after);
            }
        }
        merge(done, (!open.is_empty()).then_some(state)).map(Flow::either).unwrap_or_default()
    }

    fn for_loop(&mut self, node: &Node, mut state: State) -> Flow {
        let words: Vec<_> = node.named().filter(|child| child.field == "value").collect();
        let lists = if words.is_empty() { state.arguments.clone() } else { self.fields(words.into_iter(), &mut state) };
        let values = bounded(lists.into_iter().flatten().collect());
        let (Some(name), Some(body)) = (node.field("variable"), node.field("body")) else { return Flow::either(state) };
        self.repeat(state, |shell, state| {
            let mut after = None;
            for value in &values {
                let mut state = state.clone();
                state.set(name.text(), Choices::from([value.clone()]));
                after = merge(after, shell.run(body, state, false).any());
            }
            (after, Some(state))
        })
    }

    /// Runs `round`, which gives the states that go round again and that leave, until nothing changes.
    fn repeat(
        &mut self,
        mut state: State,
        mut round: impl FnMut(&mut Self, State) -> (Option<State>, Option<State>),
    ) -> Flow {
        let (outer, mut done) = (self.left_loop.take(), None);
        let mut left = None;
        for count in 0.. {
            let (again, leaves) = round(self, state.clone());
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
        merge(done, left).map(Flow::either).unwrap_or_default()
    }

    fn forget_arithmetic<'n>(&self, nodes: impl Iterator<Item = &'n Rc<Node>>, state: &mut State) {
        for node in nodes.filter(|node| node.field != "body") {
            let names = node.text().split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
            for name in names.filter(|name| name.starts_with(|c: char| !c.is_ascii_digit())) {
                state.context.variables.remove(name);
            }
        }
    }

    fn call(&mut self, name: &str, arguments: &[Value], state: State, at: &Place, last: bool) -> Flow {
        let bodies = self.functions.get(name).cloned().unwrap_or_default();
        if self.calling.iter().filter(|caller| *caller == name).count() > 1 {
            self.tracer.lose(at, TraceReason::RecursionLimitReached, name, false);
            return Flow::either(state);
        }
        self.calling.push(name.to_owned());
        let outer = self.returned.take();
        let mut inner = state.clone();
        (inner.arguments, inner.locals) = ([arguments.to_vec()].into(), Default::default());
        let flow = bodies.iter().fold(Flow::default(), |flow, body| flow.or(self.run(body, inner.clone(), last)));
        let returned = std::mem::replace(&mut self.returned, outer);
        self.calling.pop();
        flow.or(returned.map(Flow::either).unwrap_or_default()).map(|inner| inner.back_in(&state))
    }
}
