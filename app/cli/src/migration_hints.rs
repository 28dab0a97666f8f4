//! What to tell someone who typed a word of Trivy's or Grype's.

use clap::error::{ContextKind, ContextValue, ErrorKind};

fn our_way(typed: &str) -> Option<&'static str> {
    Some(match typed {
        "image" | "i" => "`proofline scan IMAGE`",
        "rootfs" => "`proofline scan dir:ROOTFS`",
        "sbom" => "`proofline scan sbom:FILE`",
        "db" | "--download-db-only" => "`proofline feeds update`",
        "server" => "`proofline serve`",
        "version" => "`proofline --version`",
        "--input" => "the path itself: `proofline scan image.tar`",
        "--severity" | "--exit-code" => "`--fail-on high`, which exits 1 on that severity or a worse one",
        "--only-fixed" => "`--ignore-unfixed`",
        "--skip-db-update" | "--offline-scan" => "`--offline`",
        "--cache-dir" => "`--data DIR`",
        _ => return None,
    })
}

/// In place of clap's own message, which would suggest whatever is spelt most alike.
pub fn hint_for(error: &clap::Error) -> Option<String> {
    let kind = match error.kind() {
        ErrorKind::UnknownArgument => ContextKind::InvalidArg,
        ErrorKind::InvalidSubcommand => ContextKind::InvalidSubcommand,
        _ => return None,
    };
    let ContextValue::String(typed) = error.get(kind)? else { return None };
    Some(format!("Proofline has no `{typed}`; use {}", our_way(typed)?))
}
