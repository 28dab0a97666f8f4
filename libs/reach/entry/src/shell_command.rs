//! A shell's own command line: which script it is given, and which files it reads first.

use crate::context::{Context, Role};
use crate::shell;
use crate::tracer::{ScriptCall, Tracer, add};
use crate::value::Value;
use proofline_schemas::reach::{HopKind, Place, TraceReason};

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

impl Tracer<'_> {
    pub fn start_shell(&mut self, name: &str, arguments: &[Value], context: &Context, at: &Place) {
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
}
