//! Programs whose job is to start the rest of their command line.

use crate::value::Value;

struct Wrapper {
    names: &'static [&'static str],
    options_with_value: &'static [&'static str],
    /// How many operands come before the command.
    operands: usize,
}

const WRAPPERS: &[Wrapper] = &[
    Wrapper { names: &["env"], options_with_value: &["-u", "--unset", "-C", "--chdir"], operands: 0 },
    Wrapper { names: &["tini", "tini-static", "docker-init"], options_with_value: &["-p", "-e"], operands: 0 },
    Wrapper { names: &["dumb-init"], options_with_value: &["-r", "--rewrite"], operands: 0 },
    Wrapper { names: &["catatonit", "nohup", "setsid", "busybox", "eatmydata"], options_with_value: &[], operands: 0 },
    Wrapper {
        names: &["gosu", "su-exec", "setuidgid", "s6-setuidgid", "taskset"],
        options_with_value: &[],
        operands: 1,
    },
    Wrapper {
        names: &["setpriv"],
        options_with_value: &[
            "--reuid",
            "--regid",
            "--ruid",
            "--rgid",
            "--euid",
            "--egid",
            "--groups",
            "--inh-caps",
            "--ambient-caps",
            "--bounding-set",
        ],
        operands: 0,
    },
    Wrapper {
        names: &["chpst"],
        options_with_value: &["-u", "-U", "-e", "-b", "-n", "-m", "-o", "-l", "-L"],
        operands: 0,
    },
    Wrapper { names: &["sudo", "doas"], options_with_value: &["-u", "-g", "--user", "--group"], operands: 0 },
    Wrapper { names: &["nice", "ionice"], options_with_value: &["-n", "-c", "--adjustment"], operands: 0 },
    Wrapper { names: &["stdbuf"], options_with_value: &["-i", "-o", "-e"], operands: 0 },
    Wrapper { names: &["numactl"], options_with_value: &["-i", "-m", "-N", "-C"], operands: 0 },
    Wrapper { names: &["timeout"], options_with_value: &["-s", "-k", "--signal", "--kill-after"], operands: 1 },
    Wrapper { names: &["flock"], options_with_value: &["-w", "-E", "--timeout"], operands: 1 },
    Wrapper { names: &["xargs"], options_with_value: &["-n", "-I", "-P", "-d", "-L", "-s", "-a", "-E"], operands: 0 },
    Wrapper {
        names: &["runuser", "su"],
        options_with_value: &["-u", "-g", "-G", "-s", "--user", "--shell"],
        operands: 0,
    },
];

/// What a wrapper starts.
#[derive(Default)]
pub(crate) struct Wrapped {
    /// Empty when it starts nothing.
    pub argv: Vec<Value>,
    pub variables: Vec<(String, Value)>,
    pub directory: Option<Value>,
}

impl Wrapped {
    fn starting(argv: Vec<Value>) -> Self {
        Self { argv, ..Self::default() }
    }
}

fn word(text: &str) -> Value {
    Value::Fixed(text.to_owned())
}

/// The position of the first argument that is one of these options.
fn position(arguments: &[Value], options: &[&str]) -> Option<usize> {
    arguments.iter().position(|argument| argument.text().is_some_and(|text| options.contains(&text)))
}

/// The command of `find -exec`. `None` where there are several.
fn unwrap_find(arguments: &[Value]) -> Option<Wrapped> {
    let actions = ["-exec", "-execdir", "-ok", "-okdir"];
    let Some(start) = position(arguments, &actions) else { return Some(Wrapped::default()) };
    let rest = &arguments[start + 1..];
    if rest.iter().any(|argument| actions.contains(&argument.source())) {
        return None;
    }
    let words = rest.iter().take_while(|argument| !matches!(argument.text(), Some(";" | "+")));
    let argv = words.map(|word| if word.source().contains("{}") { Value::Unknown("{}".into()) } else { word.clone() });
    Some(Wrapped::starting(argv.collect()))
}

/// Only a `chroot` to the same root can be followed.
fn unwrap_chroot(arguments: &[Value]) -> Option<Wrapped> {
    let root = arguments.iter().position(|argument| !argument.source().starts_with("--"))?;
    if arguments[root].text() != Some("/") {
        return None;
    }
    Some(Wrapped::starting(arguments[root + 1..].to_vec()))
}

/// `env -S` splits one argument into words, which it then reads as its own arguments.
fn unwrap_split_string(option: &str, tail: &[Value]) -> Option<Wrapped> {
    let inline = option.trim_start_matches("--split-string").trim_start_matches("-S").trim_start_matches('=');
    let (line, tail) = if inline.is_empty() { (tail.first()?.text()?, &tail[1..]) } else { (inline, tail) };
    let words: Vec<_> = line.split_whitespace().map(word).chain(tail.iter().cloned()).collect();
    if words.first()?.source().starts_with('-') {
        return None;
    }
    unwrap("env", &words)
}

/// `None` for a program that is no wrapper, or whose command line is not understood.
pub(crate) fn unwrap(name: &str, arguments: &[Value]) -> Option<Wrapped> {
    if name == "find" {
        return unwrap_find(arguments);
    }
    if name == "chroot" {
        return unwrap_chroot(arguments);
    }
    let wrapper = WRAPPERS.iter().find(|wrapper| wrapper.names.contains(&name))?;
    if matches!(name, "su" | "runuser" | "flock")
        && let Some(at) = position(arguments, &["-c", "--command"])
    {
        return Some(Wrapped::starting(vec![word("/bin/sh"), word("-c"), arguments.get(at + 1)?.clone()]));
    }
    if name == "su" || (name == "runuser" && position(arguments, &["-u", "--user"]).is_none()) {
        return Some(Wrapped::starting(vec![word("/bin/sh")]));
    }
    let mut operands = wrapper.operands;
    let mut wrapped = Wrapped::default();
    let mut rest = arguments;
    while let Some((first, tail)) = rest.split_first() {
        let text = first.source();
        if name == "env" && (text.starts_with("-S") || text.starts_with("--split-string")) {
            return unwrap_split_string(text, tail);
        }
        rest = if wrapper.options_with_value.contains(&text) {
            if name == "env" && matches!(text, "-C" | "--chdir") {
                wrapped.directory = tail.first().cloned();
            }
            tail.get(1..)?
        } else if text.starts_with('-') {
            tail
        } else if matches!(name, "env" | "sudo")
            && let Some((variable, value)) = text.split_once('=')
        {
            wrapped.variables.push((variable.to_owned(), first.with(value)));
            tail
        } else if operands > 0 {
            operands -= 1;
            tail
        } else {
            break;
        };
    }
    wrapped.argv = rest.to_vec();
    if name == "xargs" && !rest.is_empty() {
        wrapped.argv.push(Value::Unknown("the input of xargs".into()));
    }
    Some(wrapped)
}
