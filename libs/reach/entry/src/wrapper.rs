//! Programs whose job is to start the rest of their command line.

use crate::value::Value;

/// Names, the options that take a value, and how many operands come before the command.
const WRAPPERS: &[(&[&str], &[&str], usize)] = &[
    (&["env"], &["-u", "--unset", "-C", "--chdir"], 0),
    (&["tini", "tini-static", "docker-init"], &["-p", "-e"], 0),
    (&["dumb-init"], &["-r", "--rewrite"], 0),
    (&["catatonit", "nohup", "setsid", "busybox", "eatmydata"], &[], 0),
    (&["gosu", "su-exec", "setuidgid", "s6-setuidgid", "taskset"], &[], 1),
    (
        &["setpriv"],
        &[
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
        0,
    ),
    (&["chpst"], &["-u", "-U", "-e", "-b", "-n", "-m", "-o", "-l", "-L"], 0),
    (&["sudo", "doas"], &["-u", "-g", "--user", "--group"], 0),
    (&["nice", "ionice"], &["-n", "-c", "--adjustment"], 0),
    (&["stdbuf"], &["-i", "-o", "-e"], 0),
    (&["numactl"], &["-i", "-m", "-N", "-C"], 0),
    (&["timeout"], &["-s", "-k", "--signal", "--kill-after"], 1),
    (&["flock"], &["-w", "-E", "--timeout"], 1),
    (&["xargs"], &["-n", "-I", "-P", "-d", "-L", "-s", "-a", "-E"], 0),
    (&["runuser", "su"], &["-u", "-g", "-G", "-s", "--user", "--shell"], 0),
];

/// What a wrapper starts.
#[derive(Default)]
pub(crate) struct Wrapped {
    /// Empty when it starts nothing.
    pub argv: Vec<Value>,
    pub variables: Vec<(String, Value)>,
    pub directory: Option<Value>,
}

/// `None` for a program that is no wrapper, or whose command line is not understood.
pub(crate) fn unwrap(name: &str, arguments: &[Value]) -> Option<Wrapped> {
    let word = |text: &str| Value::Fixed(text.to_owned());
    let position = |wanted: &[&str]| arguments.iter().position(|a| a.text().is_some_and(|text| wanted.contains(&text)));
    if name == "find" {
        let actions = ["-exec", "-execdir", "-ok", "-okdir"];
        let Some(start) = position(&actions) else { return Some(Wrapped::default()) };
        let rest = &arguments[start + 1..];
        let words = rest.iter().take_while(|a| !matches!(a.text(), Some(";" | "+")));
        let argv =
            words.map(|a| if a.source().contains("{}") { Value::Unknown("{}".into()) } else { a.clone() }).collect();
        let only_action = !rest.iter().any(|a| actions.contains(&a.source()));
        return only_action.then(|| Wrapped { argv, ..Wrapped::default() });
    }
    if name == "chroot" {
        let start = arguments.iter().position(|a| !a.source().starts_with("--"))?;
        let argv = arguments[start + 1..].to_vec();
        return (arguments[start].text() == Some("/")).then(|| Wrapped { argv, ..Wrapped::default() });
    }
    let &(_, valued, mut operands) = WRAPPERS.iter().find(|(names, ..)| names.contains(&name))?;
    if matches!(name, "su" | "runuser" | "flock")
        && let Some(at) = position(&["-c", "--command"])
    {
        let argv = vec![word("/bin/sh"), word("-c"), arguments.get(at + 1)?.clone()];
        return Some(Wrapped { argv, ..Wrapped::default() });
    }
    if name == "su" || (name == "runuser" && position(&["-u", "--user"]).is_none()) {
        return Some(Wrapped { argv: vec![word("/bin/sh")], ..Wrapped::default() });
    }
    let (mut wrapped, mut rest) = (Wrapped::default(), arguments);
    while let Some((first, tail)) = rest.split_first() {
        let text = first.source();
        rest = if name == "env" && (text.starts_with("-S") || text.starts_with("--split-string")) {
            let inline = text.trim_start_matches("--split-string").trim_start_matches("-S").trim_start_matches('=');
            let (line, tail) = if inline.is_empty() { (tail.first()?.text()?, &tail[1..]) } else { (inline, tail) };
            let words: Vec<_> = line.split_whitespace().map(word).chain(tail.iter().cloned()).collect();
            return words.first().is_some_and(|w| !w.source().starts_with('-')).then(|| unwrap(name, &words))?;
        } else if valued.contains(&text) {
            if name == "env" && matches!(text, "-C" | "--chdir") {
                wrapped.directory = tail.first().cloned();
            }
            tail.get(1..)?
        } else if text.starts_with('-') {
            tail
        } else if let ("env" | "sudo", Some((variable, value))) = (name, text.split_once('=')) {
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
