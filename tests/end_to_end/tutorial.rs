//! The commands of `docs/tutorial.md`, run in one shell as a reader would run them.

use crate::harness::*;
use std::process::Command;

/// Printed after each command's output, with its exit code.
const SEPARATOR: &str = "=== exit ";

/// A `$` line of the page, and the output that is shown under it.
struct Step {
    command: String,
    shown: Vec<String>,
}

struct Outcome {
    code: String,
    printed: String,
}

fn steps(page: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    let mut is_in_block = false;
    for line in page.lines() {
        if line.starts_with("```") {
            is_in_block = line == "```console";
        } else if is_in_block {
            match line.strip_prefix("$ ") {
                Some(command) => steps.push(Step { command: command.to_owned(), shown: Vec::new() }),
                None => steps.last_mut().unwrap().shown.push(line.to_owned()),
            }
        }
    }
    steps
}

fn run(sandbox: &Sandbox, steps: &[Step]) -> Vec<Outcome> {
    let mut script = String::from("exec 2>&1\nproofline() { \"$0\" \"$@\"; }\n");
    for step in steps {
        // The subshell hands the exit code on to an `echo $?` that may follow.
        script += &format!("{}\ncode=$?; echo \"{SEPARATOR}$code\"; (exit $code)\n", step.command);
    }
    let proofline = sandbox.command(&[]);
    let mut shell = Command::new("bash");
    shell.env_clear();
    copy_environment(&proofline, &mut shell);
    shell.env("TMPDIR", sandbox.path("")).current_dir(repository());
    shell.arg("-c").arg(&script).arg(proofline.get_program());
    let output = CommandOutput::from(shell.output().unwrap());

    let mut outcomes = Vec::new();
    let mut printed = String::new();
    for line in output.stdout.lines() {
        match line.strip_prefix(SEPARATOR) {
            Some(code) => outcomes.push(Outcome { code: code.to_owned(), printed: std::mem::take(&mut printed) }),
            None => printed += &format!("{line}\n"),
        }
    }
    assert_eq!(outcomes.len(), steps.len(), "{}{}", output.stdout, output.stderr);
    outcomes
}

fn is_hash(word: &str) -> bool {
    word.contains("sha256:") || (word.len() >= 12 && word.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// Whether a printed line is the one on the page, which may end in `…`. Figures must agree in an exit code and in a line
/// about a finding. Elsewhere they depend on the time, the compiler or the C library.
fn is_shown_as(printed: &str, shown: &str) -> bool {
    let has_exact_figures = shown.len() == 1 || shown.contains("SAMPLE-") || shown.starts_with("d:");
    let mut printed_words = printed.split_whitespace();
    for word in shown.split_whitespace() {
        if word == "…" {
            return true;
        }
        let Some(printed_word) = printed_words.next() else { return false };
        let is_figure = word.bytes().any(|byte| byte.is_ascii_digit());
        let varies = is_hash(word) || (is_figure && !has_exact_figures);
        if !varies && printed_word != word {
            return false;
        }
    }
    printed_words.next().is_none()
}

#[test]
fn the_tutorial_s_commands_print_what_it_shows() {
    let page = std::fs::read_to_string(repository().join("docs/tutorial.md")).unwrap();
    let steps = steps(&page);
    assert!(steps.len() >= 20);
    let sandbox = Sandbox::new();
    let outcomes = run(&sandbox, &steps);

    for (index, step) in steps.iter().enumerate() {
        let outcome = &outcomes[index];
        let context = format!("$ {}\n{}", step.command, outcome.printed);
        let shows_its_code = steps.get(index + 1).is_some_and(|next| next.command == "echo $?");
        assert!(shows_its_code || outcome.code == "0", "exit {} from\n{context}", outcome.code);
        assert!(!outcome.printed.contains("STALE"), "{context}");
        for shown in &step.shown {
            let is_instruction = shown.trim_start().starts_with("0x");
            let is_printed = outcome.printed.lines().any(|printed| is_shown_as(printed, shown));
            assert!(is_instruction || is_printed, "the page shows `{shown}` for\n{context}");
        }
    }
}
