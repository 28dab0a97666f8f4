//! Starting one command: shebangs, wrappers and language runtimes.

use crate::context::{Context, Role};
use crate::launcher::{self, Launcher, Target};
use crate::path_search::{Found, Search, is_executable};
use crate::rootfs::file_name;
use crate::tracer::{Invocation, MAX_SCRIPT_BYTES, Tracer, WEIGHT_OF_A_KEPT_COPY, add};
use crate::value::{Choices, Value};
use crate::wrapper::Wrapped;
use crate::{FileInfo, Program, join, parent, wrapper};
use proofline_schemas::reach::{HopKind, Place, TraceReason};

/// Enough of a file to hold its magic number or its shebang line.
const HEAD_BYTES: u64 = 256;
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

impl Tracer<'_> {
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
            self.start_shell(name, arguments, context, at);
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
