//! Starting one command: the search on PATH, shebangs, shells, wrappers and language runtimes.

use crate::launcher::{self, Launcher, Target};
use crate::rootfs::file_name;
use crate::value::{Choices, MAX_QUOTED_CHARS, Value, Variables};
use crate::wrapper::Wrapped;
use crate::{FileInfo, Program, RootFs, Trace, join, parent, shell, wrapper};
use proofline_schemas::reach::{Diagnostic, Hop, HopKind, Launch, Place, TraceReason};
use std::collections::BTreeSet;
use std::io;

/// Scripts, includes and shell functions nest no deeper than this.
const MAX_DEPTH: usize = 64;
/// Syntax nodes that one trace may visit.
const MAX_STEPS: usize = 200_000;
/// Steps differ in cost, so their work is limited too. It is counted in bytes copied.
const MAX_WORK: u64 = 4 << 30;
/// So a trace parses 8 MiB at most.
const WORK_TO_PARSE_A_BYTE: u64 = 512;
const WORK_TO_COPY_A_WORD: u64 = 128;
/// A copy that is kept to the end counts this many times, which holds such copies to 512 MiB.
const WEIGHT_OF_A_KEPT_COPY: u64 = 8;
const MAX_LIMITS_MET: u64 = 256;
const MAX_SCRIPT_BYTES: u64 = 1 << 20;
/// Enough of a file to hold its magic number or its shebang line.
const HEAD_BYTES: u64 = 256;
/// What container runtimes set when the image does not.
pub const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const SHELLS: &[&str] = &["sh", "bash", "dash", "ash", "ksh", "mksh", "zsh", "rbash", "hush"];
/// Programs whose whole job is to start what their configuration names.
const SUPERVISORS: &[&str] = &[
    "supervisord",
    "runsvdir",
    "runit",
    "my_init",
    "s6-svscan",
    "s6-overlay-suexec",
    "systemd",
    "openrc-init",
    "monit",
    "circusd",
    "forego",
    "honcho",
    "cron",
    "crond",
    "supercronic",
    "sshd",
    "dropbear",
    "inetd",
    "xinetd",
];
const NATIVE_MAGICS: &[&[u8]] = &[b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe"];

/// Whether a program is a shell or a wrapper.
pub fn runs_its_arguments(path: &str) -> bool {
    let name = file_name(path);
    SHELLS.contains(&name) || wrapper::unwrap(name, &[]).is_some()
}

/// The part that a command plays in the container.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// It runs on the way to the main program.
    Helper,
    /// It may be the one that keeps running.
    Terminal,
}

/// Which files a search on PATH accepts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Search {
    Executables,
    AnyFile,
}

/// A file that a command name stands for.
#[derive(PartialEq)]
pub(crate) struct Found {
    /// The path that it is called by, which may lead through links.
    pub called: String,
    pub file: FileInfo,
}

/// What a process inherits.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Context {
    pub variables: Variables,
    pub directories: Choices,
    pub role: Role,
}

impl Context {
    pub fn new(launch: &Launch) -> Self {
        let pairs = launch.env.iter().filter_map(|pair| pair.split_once('='));
        let variables = std::iter::once(("PATH", DEFAULT_PATH))
            .chain(pairs)
            .map(|(name, value)| (name.to_owned(), Choices::from([Value::Default(value.to_owned())])))
            .collect();
        Self {
            variables,
            directories: Choices::from([Value::Fixed(join("/", &launch.working_dir))]),
            role: Role::Terminal,
        }
    }

    /// The entries of a list such as PATH, for each value that it may have.
    pub fn lists(&self, name: &str) -> Vec<Vec<String>> {
        let entries =
            |value: &Value| value.source().split([':', ' ']).filter(|e| !e.is_empty()).map(str::to_owned).collect();
        self.variables.get(name).into_iter().flatten().map(entries).collect()
    }

    /// The absolute paths that `path` may stand for.
    pub fn absolute(&self, path: &str) -> BTreeSet<String> {
        if path.starts_with('/') {
            return BTreeSet::from([path.to_owned()]);
        }
        self.directories.iter().filter_map(Value::text).map(|directory| join(directory, path)).collect()
    }

    /// Keeps each variable's text as a guess that decides no condition.
    pub fn unsettle(&mut self) {
        for values in self.variables.values_mut() {
            *values = values.iter().map(Value::unsettled).collect();
        }
    }

    pub fn change_directory(&mut self, to: &Value) {
        let moved = to.text().map(|path| self.absolute(path)).unwrap_or_default();
        self.directories = crate::value::bounded(moved.into_iter().map(|path| to.with(path)).collect());
        if self.directories.is_empty() {
            self.directories = crate::value::unknown(to.source());
        }
    }
}

/// A command as it was started from one place.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Invocation {
    argv: Vec<Value>,
    context: Context,
    at: Place,
}

#[derive(PartialEq)]
struct ScriptCall {
    path: String,
    arguments: Vec<Value>,
}

/// What a shell's options ask for.
#[derive(Default)]
struct ShellOptions<'a> {
    /// `-c`: the first operand is the script itself.
    inline: bool,
    /// `-s`: the script comes from standard input.
    from_input: bool,
    login: bool,
    operands: &'a [Value],
}

impl<'a> ShellOptions<'a> {
    fn parse(arguments: &'a [Value]) -> Self {
        let mut options = Self::default();
        let mut rest = arguments;
        while let Some(option) = rest.first().and_then(Value::text)
            && option.starts_with(['-', '+'])
        {
            let short = |letter: char| !option.starts_with("--") && option.contains(letter);
            options.inline |= short('c');
            options.from_input |= short('s');
            options.login |= short('l') || option == "--login";
            let takes_value = short('o') || short('O') || matches!(option, "--rcfile" | "--init-file");
            let used = if takes_value { 2 } else { 1 };
            rest = rest.get(used..).unwrap_or_default();
            if matches!(option, "--" | "-") {
                break;
            }
        }
        options.operands = rest;
        options
    }
}

pub(crate) struct Tracer<'a> {
    pub root: &'a dyn RootFs,
    pub trace: Trace,
    depth: usize,
    steps: usize,
    work: u64,
    seen: BTreeSet<Invocation>,
    /// Scripts being read, so that one which starts itself again with the same arguments is read once.
    running: Vec<ScriptCall>,
    terminal_unknown: bool,
    fault: Option<io::Error>,
}

fn add<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}

fn is_executable(file: &FileInfo) -> bool {
    file.mode & 0o111 != 0
}

impl<'a> Tracer<'a> {
    pub fn new(root: &'a dyn RootFs) -> Self {
        Self {
            root,
            trace: Trace::default(),
            depth: 0,
            steps: 0,
            work: 0,
            seen: BTreeSet::new(),
            running: Vec::new(),
            terminal_unknown: false,
            fault: None,
        }
    }

    pub fn finish(mut self) -> io::Result<Trace> {
        self.trace.conclude(self.terminal_unknown);
        match self.fault {
            Some(fault) => Err(fault),
            None => Ok(self.trace),
        }
    }

    pub fn note(&mut self, at: &Place, reason: TraceReason, subject: &str) {
        let subject = subject.chars().take(MAX_QUOTED_CHARS).collect();
        add(&mut self.trace.entry.diagnostics, Diagnostic { at: at.clone(), reason, subject });
    }

    /// Records that something runs here which the trace cannot name.
    pub fn lose(&mut self, at: &Place, reason: TraceReason, subject: &str, role: Role) {
        self.note(at, reason, subject);
        let what = match reason {
            TraceReason::CommandNotFound => format!("{at} runs {subject}, which the image lacks"),
            _ => format!("{at} runs a command that could not be followed ({reason})"),
        };
        add(&mut self.trace.open_doors, what);
        if role == Role::Helper {
            return;
        }
        self.terminal_unknown = true;
        // A script that includes itself twice would meet the limit on depth along 2^64 paths.
        if reason == TraceReason::RecursionLimitReached {
            self.work += MAX_WORK / MAX_LIMITS_MET;
        }
    }

    /// Counts work. False once the trace has done too much, which leaves it unresolved.
    pub fn step(&mut self, at: &Place) -> bool {
        self.steps += 1;
        if self.work > MAX_WORK {
            self.steps = self.steps.max(MAX_STEPS);
        }
        if self.steps == MAX_STEPS {
            self.lose(at, TraceReason::RecursionLimitReached, "the script takes too many steps", Role::Terminal);
        }
        self.steps < MAX_STEPS
    }

    /// The next step pays for it.
    pub fn count_parsing(&mut self, text: &str) {
        self.work += WORK_TO_PARSE_A_BYTE * text.len() as u64;
    }

    /// Counts copies of a context and of some words.
    pub fn count_copies<'w>(&mut self, copies: u64, context: &'w Context, words: impl Iterator<Item = &'w Value>) {
        let lengths = context
            .variables
            .values()
            .flatten()
            .chain(&context.directories)
            .chain(words)
            .map(|word| word.source().len());
        let lengths = lengths.chain(context.variables.keys().map(String::len));
        self.work += copies * lengths.map(|length| length as u64 + WORK_TO_COPY_A_WORD).sum::<u64>();
    }

    /// Goes one level down, if there is room. Pair a success with `leave`.
    pub fn enter(&mut self, at: &Place, subject: &str) -> bool {
        let room = self.depth < MAX_DEPTH;
        if room {
            self.depth += 1;
        } else {
            self.lose(at, TraceReason::RecursionLimitReached, subject, Role::Terminal);
        }
        room
    }

    pub fn leave(&mut self) {
        self.depth -= 1;
    }

    pub fn hop(&mut self, from: &Place, kind: HopKind, file: &FileInfo) {
        add(&mut self.trace.entry.hops, Hop { from: from.clone(), kind, target: file.path.clone() });
    }

    fn read(&mut self, file: &FileInfo, limit: u64) -> Vec<u8> {
        self.root.read(file, limit).unwrap_or_else(|error| {
            self.fault.get_or_insert(error);
            Vec::new()
        })
    }

    /// A script's text. The script joins the closure.
    pub fn script(&mut self, file: &FileInfo, at: &Place) -> String {
        self.keep(file, at);
        if file.size > MAX_SCRIPT_BYTES {
            self.lose(at, TraceReason::RecursionLimitReached, &format!("{} is too large", file.path), Role::Terminal);
        }
        String::from_utf8_lossy(&self.read(file, MAX_SCRIPT_BYTES)).trim_start_matches('\u{feff}').replace("\r\n", "\n")
    }

    fn keep(&mut self, file: &FileInfo, at: &Place) {
        if !self.trace.scripts.iter().any(|(known, _)| known.path == file.path) {
            self.trace.scripts.push((file.clone(), format!("run by {at}")));
        }
    }

    /// Notes the commands that a text may name, where it cannot be interpreted.
    pub fn mention(&mut self, text: &str) {
        self.count_parsing(text);
        let words = text.split(|c: char| !(c.is_ascii_alphanumeric() || "/._+-".contains(c)));
        let words: BTreeSet<_> = words.filter(|word| word.len() > 1).collect();
        self.trace.mentioned.extend(words.into_iter().map(str::to_owned));
    }

    /// Each file that a command name may stand for.
    pub fn find(&self, name: &str, context: &Context, search: Search) -> Vec<Found> {
        let file = |called: String| {
            let file = self.root.file(&called)?;
            Some(Found { called, file })
        };
        if name.contains('/') {
            return context.absolute(name).into_iter().filter_map(file).collect();
        }
        let first_in = |directories: Vec<String>| {
            let paths = directories.into_iter().flat_map(|directory| context.absolute(&join(&directory, name)));
            paths.filter_map(file).find(|found| search == Search::AnyFile || is_executable(&found.file))
        };
        let mut found: Vec<_> = context.lists("PATH").into_iter().filter_map(first_in).collect();
        found.dedup();
        found
    }

    pub fn run(&mut self, argv: &[Value], context: &Context, at: &Place) {
        let kind = match context.role {
            Role::Terminal => HopKind::Exec,
            Role::Helper => HopKind::Helper,
        };
        self.start(argv, context, at, kind);
    }

    fn start(&mut self, argv: &[Value], context: &Context, at: &Place, kind: HopKind) {
        let Some((name, arguments)) = argv.split_first() else { return };
        self.count_copies(WEIGHT_OF_A_KEPT_COPY, context, argv.iter());
        if !self.step(at) {
            return;
        }
        let is_new = self.seen.insert(Invocation { argv: argv.to_vec(), context: context.clone(), at: at.clone() });
        if !is_new {
            return;
        }
        let Some(name) = name.text() else {
            return self.lose(at, TraceReason::DynamicEnvironmentReference, name.source(), context.role);
        };
        let found = self.find(name, context, Search::Executables);
        if found.is_empty() {
            // It may be mounted, downloaded or in a directory that is not known.
            if context.role == Role::Terminal || name.contains('/') {
                self.lose(at, TraceReason::CommandNotFound, name, context.role);
            } else {
                self.note(at, TraceReason::CommandNotFound, name);
            }
        }
        for Found { called, file } in found {
            if self.enter(at, name) {
                self.hop(at, kind, &file);
                self.execute(&called, &file, arguments, context, at);
                self.leave();
            }
        }
    }

    fn execute(&mut self, called: &str, file: &FileInfo, arguments: &[Value], context: &Context, at: &Place) {
        let names = [file_name(called), file_name(&file.path)];
        if names.iter().any(|name| SUPERVISORS.contains(name)) || called.ends_with("/sbin/init") {
            self.lose(at, TraceReason::Supervisor, called, context.role);
        }
        let head = self.read(file, HEAD_BYTES);
        if NATIVE_MAGICS.iter().any(|magic| head.starts_with(magic)) {
            return self.native(called, file, arguments, context, at);
        }
        self.keep(file, at);
        let head = String::from_utf8_lossy(&head);
        let shebang = head.trim_start_matches('\u{feff}').strip_prefix("#!").and_then(|rest| rest.lines().next());
        let line = shebang.map_or("/bin/sh", str::trim);
        // The kernel passes all that follows the interpreter as one argument.
        let (interpreter, option) = line.split_once([' ', '\t']).unwrap_or((line, ""));
        let words = [interpreter, option.trim(), called].into_iter().filter(|word| !word.is_empty());
        let argv: Vec<_> = words.map(|word| Value::Fixed(word.to_owned())).chain(arguments.iter().cloned()).collect();
        self.start(&argv, context, &Place { file: file.path.clone(), line: 1 }, HopKind::Shebang);
    }

    fn native(&mut self, called: &str, file: &FileInfo, arguments: &[Value], context: &Context, at: &Place) {
        let name = file_name(called);
        let real_name = file_name(&file.path);
        let language = launcher::language(name).or_else(|| launcher::language(real_name));
        let is_shell = SHELLS.contains(&name) || SHELLS.contains(&real_name);
        let wrapped = wrapper::unwrap(name, arguments);
        let working_dir = context.directories.iter().find_map(Value::text).unwrap_or("/").to_owned();
        let program = Program {
            file: file.clone(),
            because: format!("started by {at}"),
            arguments: arguments.iter().filter_map(Value::text).map(str::to_owned).collect(),
            working_dir: working_dir.clone(),
            library_path: context.lists("LD_LIBRARY_PATH").concat(),
            preload: context.lists("LD_PRELOAD").concat(),
            children_followed: is_shell || wrapped.is_some() || name == "run-parts",
            interpreter: language.is_some(),
        };
        add(&mut self.trace.programs, program);
        let terminals = self.trace.entry.terminals.len();
        if is_shell {
            self.shell(name, arguments, context, at);
        } else if name == "run-parts" {
            self.run_parts(arguments, context, at);
        } else if let Some(wrapped) = wrapped {
            self.run_wrapped(wrapped, context, at);
        } else if let Some(language) = language {
            add(&mut self.trace.open_doors, format!("{} is an interpreter", file.path));
            let python_path = context.lists("PYTHONPATH").concat();
            let launcher = Launcher { root: self.root, working_dir: &working_dir, home: parent(called), python_path };
            self.launch(launcher.target(language, arguments), arguments, at);
        } else {
            // A supervisor or a wrapper that is not known here names its child in its arguments.
            self.trace.mentioned.extend(arguments.iter().filter_map(Value::text).map(str::to_owned));
        }
        let handed_on = self.trace.entry.terminals.len() > terminals || (terminals > 0 && is_shell);
        let starts_another = wrapper::unwrap(name, arguments).is_some_and(|wrapped| !wrapped.argv.is_empty());
        if context.role == Role::Terminal && !handed_on && !starts_another {
            add(&mut self.trace.entry.terminals, file.path.clone());
        }
    }

    fn run_wrapped(&mut self, wrapped: Wrapped, context: &Context, at: &Place) {
        let mut context = context.clone();
        for (name, value) in wrapped.variables {
            context.variables.insert(name, Choices::from([value]));
        }
        if let Some(directory) = &wrapped.directory {
            context.change_directory(directory);
        }
        self.run(&wrapped.argv, &context, at);
    }

    /// Records what a language runtime was given to run.
    fn launch(&mut self, target: Target, arguments: &[Value], at: &Place) {
        match target {
            Target::File(script) => {
                self.hop(at, HopKind::Launch, &script);
                self.keep(&script, at);
                let text = self.read(&script, MAX_SCRIPT_BYTES);
                self.mention(std::str::from_utf8(&text).unwrap_or_default());
            }
            Target::Inline => arguments.iter().for_each(|argument| self.mention(argument.source())),
            Target::Missing(reason, subject) => self.note(at, reason, &subject),
        }
    }

    fn shell(&mut self, name: &str, arguments: &[Value], context: &Context, at: &Place) {
        let options = ShellOptions::parse(arguments);
        let mut startup = Vec::new();
        if options.login {
            startup.push("/etc/profile".to_owned());
        }
        if name == "bash" {
            startup.extend(context.lists("BASH_ENV").concat());
        }
        let (first, rest) = match options.operands.split_first() {
            Some(operands) if !options.from_input => operands,
            _ => {
                self.trace.entry.interactive_shell |= context.role == Role::Terminal;
                add(&mut self.trace.open_doors, format!("{at} starts a shell that reads commands from its input"));
                return;
            }
        };
        let Some(text) = first.text() else {
            return self.lose(at, TraceReason::DynamicEnvironmentReference, first.source(), context.role);
        };
        if options.inline {
            let zero = rest.first().cloned().unwrap_or_else(|| Value::Fixed(name.to_owned()));
            let source = shell::Source::inline(text, at);
            return shell::interpret(self, source, &startup, zero, rest.get(1..).unwrap_or_default(), context);
        }
        let files: Vec<_> = context.absolute(text).iter().filter_map(|path| self.root.file(path)).collect();
        if files.is_empty() {
            self.lose(at, TraceReason::MissingFile, text, context.role);
        }
        for file in files {
            let call = ScriptCall { path: file.path.clone(), arguments: rest.to_vec() };
            // The second run may see other variables; a third adds nothing.
            if self.running.iter().filter(|&running| *running == call).count() > 1 {
                continue;
            }
            if at.file != file.path {
                self.hop(at, HopKind::Launch, &file);
            }
            self.running.push(call);
            let source = shell::Source::file(self.script(&file, at), &file.path);
            shell::interpret(self, source, &startup, first.clone(), rest, context);
            self.running.pop();
        }
    }

    fn run_parts(&mut self, arguments: &[Value], context: &Context, at: &Place) {
        let Some(directory) = arguments.iter().rfind(|argument| !argument.source().starts_with('-')) else { return };
        let Some(directory) = directory.text() else {
            return self.lose(at, TraceReason::DynamicEnvironmentReference, directory.source(), Role::Helper);
        };
        let directories: Vec<_> = context.absolute(directory).iter().filter_map(|d| self.root.directory(d)).collect();
        let paths = directories.iter().flat_map(|d| self.root.list(d).into_iter().map(move |name| join(d, &name)));
        let parts: Vec<_> =
            paths.filter(|path| self.root.file(path).is_some_and(|file| is_executable(&file))).collect();
        if parts.is_empty() {
            let reason = if directories.is_empty() { TraceReason::MissingFile } else { TraceReason::RunPartsEmpty };
            self.note(at, reason, directory);
        }
        let context = Context { role: Role::Helper, ..context.clone() };
        for part in parts {
            self.run(&[Value::Fixed(part)], &context, at);
        }
    }
}
