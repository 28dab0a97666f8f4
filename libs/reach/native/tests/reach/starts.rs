//! Function starts in stripped files, against the symbols that `nm` finds in their debug files.

use crate::root::{LANGUAGES, TestRoot};
use std::collections::BTreeSet;

/// `script` leaves a file `stripped`, and its symbols in `symbols`.
fn check(script: &str, least: f64) {
    let image = TestRoot::new();
    image.run(script);
    let listed = image.run(
        "readelf -sW symbols 2>/dev/null | awk '($4 == \"FUNC\" || $4 == \"IFUNC\") && $7 != \"UND\" { print $2 }'",
    );
    let truth: BTreeSet<u64> = listed.lines().map(|address| u64::from_str_radix(address, 16).unwrap()).collect();
    image.run("chmod +x stripped");
    let files = image.analyse(&["/stripped"]).graph.functions(LANGUAGES);
    let functions = files.iter().filter(|file| file.path == "/stripped").flat_map(|file| &file.functions);
    // The linker's tables of stubs have no symbols, and are no functions.
    let found: BTreeSet<u64> = functions
        .filter(|function| function.name.as_deref() != Some("(stubs)"))
        .map(|function| function.start.0)
        .collect();
    let right = truth.intersection(&found).count() as f64;
    let precision = right / found.len() as f64;
    let recall = right / truth.len() as f64;
    println!("{} functions: precision {precision:.4}, recall {recall:.4}", truth.len());
    let extra: Vec<_> = found.difference(&truth).take(30).collect();
    let missed: Vec<_> = truth.difference(&found).take(30).collect();
    assert!(truth.len() > 200 && precision >= least && recall >= least, "extra {extra:x?}\nmissed {missed:x?}");
}

fn system_library(name: &str) -> String {
    format!(
        "cp -L $(gcc -print-file-name={name}) stripped; id=$(readelf -n stripped | awk '/Build ID/ {{ print $3 }}')
         cp /usr/lib/debug/.build-id/${{id:0:2}}/${{id:2}}.debug symbols"
    )
}

#[test]
fn glibc_and_its_maths_library() {
    check(&system_library("libc.so.6"), 0.99);
    check(&system_library("libm.so.6"), 0.99);
}

#[test]
fn static_glibc_on_arm64() {
    check(
        "echo 'int main() {}' | aarch64-linux-gnu-gcc -xc -static - -o symbols; aarch64-linux-gnu-strip symbols -o stripped",
        0.99,
    );
}

/// All of musl is linked in, so that many of its functions have no caller to give them away.
#[test]
fn static_musl_with_no_unwind_tables() {
    check(
        "echo 'int main() {}' | musl-gcc -xc -static - -xnone -Wl,--whole-archive /usr/lib/x86_64-linux-musl/libc.a -Wl,--no-whole-archive -o symbols
         strip -R .eh_frame -R .eh_frame_hdr symbols -o stripped",
        0.95,
    );
}
