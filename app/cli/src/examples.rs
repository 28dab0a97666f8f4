//! The examples at the end of `--help`. A command shows those that start with its name.

use clap::Command;

const FIRST_STEPS: &[&str] = &[
    "scan nginx:1.27",
    "scan image.tar --fail-on high --ignore-unreachable",
    "score explain image.tar CVE-2024-6119",
    "feeds update",
    "serve --allow-registry docker.io",
];

const OTHERS: &[&str] = &[
    "scan oci:./images:nginx --format sarif --output proofline.sarif",
    "scan app:2 --baseline app:1 --fail-on 0.5",
    "diff app:1 app:2",
    "sweep registry.example/team --tag 'v*'",
    "sweep --from images.txt",
    "fleet find CVE-2024-6119 --reachable",
    "fleet upgrades",
    "feeds update Debian epss",
    "feeds import all.zip epss_scores-current.csv.gz known_exploited_vulnerabilities.json",
    "feeds export --output feeds.zip",
    "score list",
    "score show nginx:1.27 --all",
    "score history nginx:1.27",
    "score replay nginx:1.27 --revision 2",
    "score replay --bundle bundle.zip --key key.pem",
    "score replay --from 0",
    "reach nginx:1.27 --sink inflate",
    "reach nginx:1.27 --functions --format json",
    "entropy /usr/bin/curl",
    "entropy nginx:1.27 --top 5 --threshold 0.15",
    "unknowns list nginx:1.27",
    "policy check policy.yaml",
    "policy set policy.yaml",
    "evidence add vex app.openvex.json",
    "evidence add waivers .trivyignore",
    "evidence add containment --scan nginx:1.27 --seccomp --read-only",
    "binary submit /usr/bin/curl --write-graph graph.json",
    "export nginx:1.27 --output bundle.zip",
    "attest nginx:1.27 --directory attestations",
    "attest registry.example/team/app:1 --push",
    "proof verify bundle.zip --key key.pem",
    "ledger verify --since monday.checkpoint --save tuesday.checkpoint",
    "ledger snapshot before-upgrade",
    "keys public --output key.pem",
    "keys generate --algorithm p256",
    "token create ci --scope read,scan --expires 30d",
    "token link",
    "run all --brokers kafka:9092",
    "run extract entropy --brokers kafka:9092",
    "notify --test",
    "notify --follow",
    "sink parquet ./lake",
    "sink ndjson s3://bucket/proofline --follow",
    "sink postgres postgresql://proofline@db.example/analytics?sslmode=require",
    "gc --dry-run",
    "backup /backups/tuesday --link /backups/monday",
    "topology apply --brokers kafka:9092 --partitions 32",
    "topology rebuild catalog",
    "dead-letters retry",
    "completions bash",
];

const EXIT_CODES: &str = "\
Exit codes: 0 done; 1 a gate failed or a replay did not match; 2 bad usage, bad input or a fault;
3 the evidence is too incomplete to decide a gate.";

fn listed(examples: &[&str]) -> String {
    let lines: String = examples.iter().map(|example| format!("\n  proofline {example}")).collect();
    format!("Examples:{lines}")
}

pub fn add_to(root: Command) -> Command {
    add_below(root, "").after_help(format!("{}\n\n{EXIT_CODES}", listed(FIRST_STEPS)))
}

/// `path` is the words that lead to `parent`, each with a space after it.
fn add_below(parent: Command, path: &str) -> Command {
    parent.mut_subcommands(|command| {
        let path = format!("{path}{} ", command.get_name());
        let all = FIRST_STEPS.iter().chain(OTHERS).copied();
        let own: Vec<_> = all.filter(|example| format!("{example} ").starts_with(&path)).collect();
        if own.is_empty() { command } else { add_below(command, &path).after_help(listed(&own)) }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::definition;

    #[test]
    fn every_example_is_a_valid_command_line() {
        for example in FIRST_STEPS.iter().chain(OTHERS) {
            let parsed = definition().try_get_matches_from(format!("proofline {example}").split(' '));
            assert_eq!(parsed.err().map(|error| error.to_string()), None, "{example}");
        }
    }

    #[test]
    fn a_command_shows_its_own_examples_and_no_other() {
        let help = add_to(definition()).try_get_matches_from(["proofline", "score", "explain", "--help"]);
        let help = help.unwrap_err().to_string();
        assert!(help.ends_with("Examples:\n  proofline score explain image.tar CVE-2024-6119\n"), "{help}");
    }
}
