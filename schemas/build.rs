//! Compiles every version of every Avro schema into the crate.

use std::fmt::Write;
use std::path::Path;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=avro");
    let mut files = Vec::new();
    for entry in std::fs::read_dir("avro")? {
        let file = entry?.file_name().to_string_lossy().into_owned();
        if let Some((event, version)) = file.strip_suffix(".avsc").and_then(|stem| stem.split_once(".v")) {
            files.push((event.to_owned(), version.parse::<u32>()?, file));
        }
    }
    files.sort();
    let mut table = String::from("&[\n");
    for (event, _, file) in files {
        writeln!(table, r#"("{event}", include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/avro/{file}"))),"#)?;
    }
    table.push(']');
    let out_dir = std::env::var("OUT_DIR")?;
    std::fs::write(Path::new(&out_dir).join("avro_files.rs"), table)?;
    Ok(())
}
