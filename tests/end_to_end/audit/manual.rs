//! The commands of `docs/audit.md`, run as they are written.

use super::*;

/// Runs each block of the page that `wanted` picks, in a directory with the image `app.tar`. Returns how many ran.
pub fn follow(sandbox: &Sandbox, wanted: impl Fn(&str) -> bool) -> usize {
    sandbox.import_samples();
    tool("tar", &["-C", &sandbox.sample_image(), "-cf", &text(sandbox.path("app.tar")), "."]);
    let page = std::fs::read_to_string(repository().join("docs/audit.md")).unwrap();
    let proofline = sandbox.command(&[]);
    let mut count = 0;
    for rest in page.split("```sh\n").skip(1) {
        let Some((block, _)) = rest.split_once("```") else { continue };
        if !wanted(block) {
            continue;
        }
        let mut shell = std::process::Command::new("bash");
        shell.env_clear();
        copy_environment(&proofline, &mut shell);
        let script = format!("proofline() {{ \"$0\" \"$@\"; }}\n{block}");
        shell.args(["-euo", "pipefail", "-c", &script]).arg(proofline.get_program()).current_dir(sandbox.path(""));
        let output = CommandOutput::from(shell.output().unwrap());
        assert_eq!(output.code, Some(0), "{block}\n{}{}", output.stdout, output.stderr);
        count += 1;
    }
    count
}

#[test]
fn the_commands_of_the_audit_page_work_with_either_kind_of_key() {
    for algorithm in ["ed25519", "p256"] {
        assert_eq!(follow(&with_key(algorithm), |block| !block.contains("cosign")), 4);
    }
}
