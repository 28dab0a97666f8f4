use crate::window::{self, WINDOW};
use crate::{Detail, measure};
use proofline_image::testing::{Layer, gzip};
use proofline_schemas::entropy::FileEntropy;
use proofline_schemas::{Digest, Score};
use std::io::Write;

fn noise(length: usize) -> Vec<u8> {
    (0u32..).flat_map(|counter| Digest::of(&counter.to_be_bytes()).0).take(length).collect()
}

/// Low in entropy itself, and opaque once compressed.
fn prose() -> Vec<u8> {
    noise(60_000).iter().flat_map(|byte| format!("word{byte} ").into_bytes()).collect()
}

fn measured(bytes: &[u8]) -> FileEntropy {
    measure(&bytes, Digest::of(bytes), Detail::All).unwrap()
}

/// What a Python script writes, given `prose()` as `text` and noise as `noise`.
fn python(script: &str) -> Vec<u8> {
    let prelude = "import sys,io,zlib,lzma,bz2,zipfile,struct\nall=sys.stdin.buffer.read(); noise,text=all[:40000],all[40000:]; out=sys.stdout.buffer\n";
    let mut command = std::process::Command::new("python3");
    let mut child = command
        .args(["-c", &format!("{prelude}{script}")])
        .stdin(std::process::Stdio::piped())
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(&[noise(40_000), prose()].concat()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success());
    output.stdout
}

const PNG: &str = "def chunk(kind,data): return struct.pack('>I',len(data))+kind+data+struct.pack('>I',zlib.crc32(kind+data))
def png(data,extra=b''): return b'\\x89PNG\\r\\n\\x1a\\n'+chunk(b'IHDR',struct.pack('>IIBBBBB',199,1000,8,0,0,0,0))+extra+chunk(b'IDAT',data)+chunk(b'IEND',b'')
";

#[test]
fn windows_start_at_each_stride_and_one_more_ends_at_the_end() {
    let offsets = |length| measured(&noise(length)).windows.iter().map(|window| window.offset).collect::<Vec<_>>();
    assert_eq!(offsets(6144), [0, 1024, 2048]);
    assert_eq!(offsets(6200), [0, 1024, 2048, 2104]);
    assert_eq!((offsets(2048), offsets(0)), (vec![0], vec![]));
}

#[test]
fn sliding_gives_what_measuring_each_window_alone_gives() {
    let bytes = [noise(300_000), vec![7; 5000], noise(3333)].concat();
    for found in measured(&bytes).windows {
        assert_eq!(found, window::single(found.offset, &bytes[found.offset as usize..][..WINDOW]));
    }
}

#[test]
fn opaque_bytes_are_the_union_of_opaque_windows() {
    let result = measured(&[vec![0; 8192], noise(10_240), vec![0; 14_336]].concat());
    assert_eq!(
        (result.raw_opaque_bytes, result.opaque_ratio, result.opaque_offset),
        (10_240, Score::from_millionths(312_500), Some(8192))
    );
}

#[test]
fn what_decodes_to_plain_content_is_explained() {
    let zip = "with zipfile.ZipFile(out,'w',zipfile.ZIP_DEFLATED) as z: z.writestr('a',text); z.writestr('b.gz',zlib.compress(text,wbits=31))";
    let cases = [
        ("gzip", [gzip(&prose()), gzip(&prose())].concat()),
        ("gzip", gzip(&Layer::default().file("inner.gz", gzip(&prose())).tar())),
        ("gzip", gzip(&prose().repeat(40))),
        ("zstd", zstd::encode_all(&prose()[..], 3).unwrap()),
        ("xz", python("out.write(lzma.compress(text))")),
        ("bzip2", python("out.write(bz2.compress(text))")),
        ("zip", [b"#!/bin/sh\n".to_vec(), python(zip)].concat()),
        ("png", python(&format!("{PNG}out.write(png(zlib.compress(text[:200000])))"))),
    ];
    for (reason, bytes) in cases {
        let result = measured(&bytes);
        // A window that is opaque may reach into a header beside the stream.
        assert!(
            result.raw_opaque_bytes > 20_000 && result.opaque_bytes < 1024,
            "{reason}: {} left",
            result.opaque_bytes
        );
        assert_eq!(result.explained[0].reason, reason);
        assert_eq!(
            result.explained.iter().map(|part| part.bytes).sum::<u64>(),
            result.raw_opaque_bytes - result.opaque_bytes
        );
    }
}

#[test]
fn noise_stays_opaque_wherever_it_is_put() {
    let hidden = noise(40_000);
    let cases = [
        ("behind a PNG header", [&b"\x89PNG\r\n\x1a\n"[..], &hidden].concat()),
        ("behind a JPEG header", [&b"\xff\xd8\xff\xc0\0\x02\xff\xda\0\x02"[..], &hidden, b"\xff\xd9"].concat()),
        ("behind a gzip header", [&gzip(b"")[..10], &hidden].concat()),
        ("after a gzip stream", [gzip(&prose()), hidden.clone()].concat()),
        ("inside a gzip stream", gzip(&[prose(), hidden.clone()].concat())),
        ("as a PNG's data", python(&format!("{PNG}out.write(png(noise))"))),
        (
            "in a PNG's private chunk",
            python(&format!("{PNG}out.write(png(zlib.compress(text[:200000]),chunk(b'prVt',noise)))")),
        ),
        (
            "in a zip",
            python(
                "with zipfile.ZipFile(out,'w',zipfile.ZIP_DEFLATED) as z: z.writestr('a',text); z.writestr('b',noise)",
            ),
        ),
        (
            "in a zip's comment",
            python("with zipfile.ZipFile(out,'w',zipfile.ZIP_DEFLATED) as z: z.writestr('a',text); z.comment=noise"),
        ),
    ];
    for (place, bytes) in cases {
        assert!(
            (39_000..43_000).contains(&measured(&bytes).opaque_bytes),
            "{place}: {}",
            measured(&bytes).opaque_bytes
        );
    }
}

#[test]
fn what_lies_past_the_depth_limit_stays_opaque() {
    let nested =
        |depth| measured(&(0..depth).fold(prose(), |inner, _| zstd::encode_all(&inner[..], 3).unwrap())).opaque_ratio;
    assert_eq!(nested(crate::explain::MAX_DEPTH), Score::ZERO);
    assert!(nested(crate::explain::MAX_DEPTH + 1) > Score::hundredths(90));
}

#[test]
fn damaged_headers_never_panic() {
    let samples =
        [std::fs::read("/bin/true").unwrap(), python(&format!("{PNG}out.write(png(zlib.compress(text[:200000])))"))];
    let magics = [
        &b"GIF89a"[..],
        b"wOFF",
        b"wOF2",
        b"!<arch>\n",
        b"PK\x03\x04",
        b"\xcf\xfa\xed\xfe",
        b"\xca\xfe\xba\xbe\0\0\0\x01",
    ];
    let dice = noise(4000);
    for sample in samples.into_iter().chain(magics.map(<[u8]>::to_vec)) {
        for throw in dice.chunks(80) {
            let mut bytes = [&sample[..], &dice, &dice].concat();
            throw.chunks(2).take(4).for_each(|pair| bytes[8 + usize::from(pair[0]) % 120] = pair[1]);
            let result = measured(&bytes);
            assert!(result.opaque_bytes <= result.raw_opaque_bytes && result.raw_opaque_bytes <= result.size);
        }
    }
}

#[test]
fn a_table_of_numbers_is_explained_and_noise_beside_it_is_not() {
    let directory = tempfile::tempdir().unwrap();
    let sines: String = (1..=8192).map(|step| format!("{:e},", f64::from(step).sin())).collect();
    let bytes: String = noise(40_960).iter().map(|byte| format!("{byte},")).collect();
    let source = format!("const double sines[] = {{{sines}}}; const unsigned char key[] = {{{bytes}}};");
    std::fs::write(directory.path().join("table.c"), source).unwrap();
    let mut compiler = std::process::Command::new("cc");
    assert!(
        compiler.args(["-shared", "-o", "table.so", "table.c"]).current_dir(&directory).status().unwrap().success()
    );
    let result = measured(&std::fs::read(directory.path().join("table.so")).unwrap());
    assert!(
        result.raw_opaque_bytes > 100_000 && (39_000..43_000).contains(&result.opaque_bytes),
        "{}",
        result.opaque_bytes
    );
    assert_eq!(result.sections.iter().max_by_key(|section| section.opaque_bytes).unwrap().name, ".rodata");
}

/// A static program whose code ends where `section` begins, which holds 24,000 bytes of noise.
fn program_with_noise_in(section: &str) -> FileEntropy {
    let directory = tempfile::tempdir().unwrap();
    let source = format!(".globl _start\n.text\n_start: .fill 500, 1, 0x90\n.section {section}\n.incbin \"noise\"\n");
    std::fs::write(directory.path().join("noise"), noise(24_000)).unwrap();
    std::fs::write(directory.path().join("a.s"), source).unwrap();
    let mut compiler = std::process::Command::new("cc");
    compiler.args(["-nostdlib", "-static", "-Wl,-z,noseparate-code", "a.s"]).current_dir(directory.path());
    assert!(compiler.status().unwrap().success());
    measured(&std::fs::read(directory.path().join("a.out")).unwrap())
}

#[test]
fn a_dense_table_beside_the_entry_point_is_not_packing_but_dense_code_is() {
    let table = program_with_noise_in(".rodata");
    let code = program_with_noise_in(".text");
    let text = table.sections.iter().find(|section| section.name == ".text").unwrap();
    assert!(text.opaque_bytes > 0, "a window over the table covers the code too");
    assert_eq!(table.flags, [""; 0]);
    assert_eq!(code.flags, ["packed", "entry-beside-opaque-code"]);
}
