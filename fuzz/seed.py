#!/usr/bin/env python3
"""Makes a target's first inputs in work/corpus/TARGET, from the fixtures, this machine's files and the public data."""

import bz2
import gzip
import hashlib
import io
import json
import lzma
import os
import random
import shutil
import sqlite3
import struct
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

FUZZ = Path(__file__).resolve().parent
FIXTURES = FUZZ.parent / "fixtures"
DATA = Path(os.environ["PROOFLINE_SHARED"]) / "data"
PROOFLINE = os.environ.get("PROOFLINE_TEST_BINARY", FUZZ.parent / "target/release/proofline")
NOISE = random.Random(1).randbytes(4400)
# Opaque as it stands, and still when a compressor has stored it.
TEXT = NOISE + b"words " * 200

# The byte that picks the format (the shell target has none), and the content.
Seeds = Iterator[tuple[int | None, bytes]]


def run(script: str, stdin: bytes = b"") -> bytes:
    variables = {"SRC": f"{FIXTURES}/corpus/src", "LIVE": "1", "FIXTURES": str(FIXTURES), "FUZZ": str(FUZZ), "P": str(PROOFLINE)}
    return subprocess.run(["bash", "-ec", script], input=stdin, env=os.environ | variables, stdout=subprocess.PIPE, check=True).stdout


def files(root: Path | str, pattern: str = "**/*", most: int = 40, largest: int = 20_000) -> Iterator[bytes]:
    found = (path for path in sorted(Path(root).glob(pattern)) if path.is_file() and 0 < path.stat().st_size <= largest)
    return (path.read_bytes() for path in islice(found, most))


def zipped(members: dict[str, bytes], method: int = zipfile.ZIP_STORED) -> bytes:
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def png() -> bytes:
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", 109, 40, 8, 0, 0, 0, 0), b"IDAT" + zlib.compress(NOISE), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(struct.pack(">I", len(it) - 4) + it + struct.pack(">I", zlib.crc32(it)) for it in chunks)


def layers() -> Seeds:
    run("""mkdir -p root/{etc,a/b}; cd root; echo ID=debian >etc/os-release; ln etc/os-release a/hard; ln -s ../etc a/link
           touch a/.wh.b a/b/.wh..wh..opq "a/$(printf %0120d 1)"; mkfifo pipe; truncate -s 20000 sparse; echo end >>sparse""")
    for form in ["gnu", "pax --sparse-version=0.0", "pax --sparse-version=0.1", "pax --sparse-version=1.0"]:
        for names in [".", "sparse"]:
            yield 1, run(f"tar -b1 --sparse --format={form} -C root -c {names}")
    tar = run("tar -b1 -C root -c etc a/link")
    packed = run("zstd", tar)
    yield from ((0, it) for it in [tar, gzip.compress(tar), gzip.compress(tar[:700]) + gzip.compress(tar[700:]), packed, packed + packed])
    Path("noise").write_bytes(TEXT)
    archives = [gzip.compress(TEXT), bz2.compress(TEXT), lzma.compress(TEXT), run("zstd", TEXT), run("tar -b1 -c noise"), png()]
    archives += [run("ar rc noise.a noise; cat noise.a"), zipped({"a": TEXT}), zipped({"a": TEXT, "b": b""}, zipfile.ZIP_DEFLATED)]
    archives += [zipped({"a.gz": archives[0]}), b"\xff\xd8\xff\xe0\0\x02\xff\xda\0\x02" + NOISE.replace(b"\xff", b"\xff\0") + b"\xff\xd9"]
    for ending in ["png", "jpg", "gif", "woff", "woff2", "gpg"]:
        found = run(f"find /usr/share /usr/local -name '*.{ending}' -type f -size +4k -size -24k | sort | sed -n 1,3p")
        archives += [Path(path).read_bytes() for path in found.decode().splitlines()]
    yield from ((2, it) for it in archives)


def programs() -> Iterator[bytes]:
    small = "-Wl,-z,noseparate-code,-z,max-page-size=16,-z,norelro"
    builds = [
        f"gcc -O1 -g -gz -DLIVE=1 $SRC/direct.c {small},-z,pack-relative-relocs -o app",
        f"gcc -O2 -s -no-pie -fno-pie -DLIVE=1 $SRC/switch.c {small} -o app",
        f"g++ -O2 -DLIVE=1 $SRC/exception.cc {small} -o app",
        f"gcc -O2 -g -shared -fPIC -DLIVE=1 $SRC/library.c {small},--hash-style=both,-rpath,'$ORIGIN' -o app",
        f"gcc -O2 -DLIVE=1 $SRC/host.c {small} -o app",
        f"aarch64-linux-gnu-gcc -O2 -mbranch-protection=pac-ret+b-key+bti -DLIVE=1 $SRC/switch.c {small} -o app",
        f"gcc -O1 -nostdlib -static $FUZZ/go_table.c {small} -o app",
        "objcopy --add-section .dep-v0=crates app",
    ]
    crates = [{"name": "a", "version": "1.0.0", "source": "crates.io", "dependencies": [1], "root": True}, {"name": "b", "version": "2.0.0"}]
    Path("crates").write_bytes(zlib.compress(json.dumps({"packages": crates}).encode()))
    corpus = json.loads((FIXTURES / "corpus/corpus.json").read_text())
    builds += ["\n".join(case["build"]) for case in corpus if "--target=" in case["build"][0]]
    for build in builds:
        yield run(f"{build}\ncat app")


def small_rpm_databases() -> Iterator[tuple[str, bytes]]:
    with sqlite3.connect(f"file:{DATA}/pkgdb/rpm/go-rpmdb/cbl-mariner-2.0/rpmdb.sqlite?immutable=1", uri=True) as real:
        headers = [row[0] for row in real.execute("select blob from Packages order by length(blob) limit 3")]
    with sqlite3.connect("small.sqlite") as small:
        small.executescript("pragma page_size = 512; create table Packages (hnum integer primary key, blob blob)")
        small.executemany("insert into Packages (blob) values (?)", [(it,) for it in headers])
    yield "rpmdb.sqlite", Path("small.sqlite").read_bytes()
    slots = b"RpmP" + struct.pack("<III16x", 0, 1, 1) + b"Slot" + struct.pack("<III", 1, 256, 1) + (b"Slot" + bytes(12)) * 253
    yield "Packages.db", slots + b"BlbS" + struct.pack("<III", 1, 1, len(headers[-1])) + headers[-1]


def packages() -> Seeds:
    paths, databases = (FUZZ / "targets/package_paths.txt").read_text().split(), DATA / "pkgdb"
    properties, metadata = b"groupId=a\nartifactId=a\nversion=1.0\n", b"Name: a\nVersion: 1\nLicense: MIT\nRequires-Dist: b (>1)\n"
    jar = {
        "META-INF/MANIFEST.MF": b"Implementation-Version: 1.0\r\nBundle-License: MIT\r\n",
        "META-INF/maven/a/a/pom.properties": properties,
        "META-INF/maven/a/a/pom.xml": b"<license><name>MIT</name></license>",
        "org/springframework/core/A.class": b"",
    }
    seeds = {
        "/status": files(databases / "dpkg"),
        "status.d/a": files(databases / "dpkg", "**/status.d/*", 5),
        ".list": [b"/.\n/usr/bin/a\n"],
        ".md5sums": files(databases, "**/*.md5sums"),
        "copyright": files("/usr/share/doc", "*/copyright", 5),
        "os-release": files("/etc", "os-release"),
        "db/installed": files(databases / "apk"),
        "/Packages": files(databases / "rpm", "**/Packages*", largest=30_000),
        "manifest-2": files(databases, "**/container-manifest-2"),
        ".jar": [zipped(jar), zipped({"lib/b-2.jar": zipped(jar)}), zipped(jar, zipfile.ZIP_DEFLATED)],
        ".properties": [properties],
        "package.json": [b'{"name": "@a/b", "version": "1.0.0", "license": {"type": "MIT"}, "dependencies": {"c": "1"}}'],
        "METADATA": files(databases / "python"),
        "RECORD": files(databases, "**/RECORD"),
        "files.txt": [b"../a/__init__.py\n"],
        ".egg": [zipped({"EGG-INFO/PKG-INFO": metadata})],
        ".gemspec": [b's.name = "a".freeze\ns.version = "1"\ns.licenses = ["MIT"]\ns.add_runtime_dependency(%q<b>.freeze, [">= 0"])\n'],
        ".deps.json": files(databases / "dotnet"),
        "program": programs(),
    } | {ending: [content] for ending, content in small_rpm_databases()}
    for ending, contents in seeds.items():
        kind = next(index for index, path in enumerate(paths) if path.endswith(ending))
        yield from ((kind, it) for it in contents)


def binaries() -> Seeds:
    for program in programs():
        yield from ((kind, program) for kind in range(4))
    yield 2, Path("app.debug").read_bytes()
    yield from ((4, it) for it in [b"_ZNSt6vectorIiSaIiEE9push_backERKi", b"_ZN4core3fmt5write17h0123456789abcdefE", b"_RNvCs1_1a4main", b"?f@a@@YAXXZ"])


def shell() -> Seeds:
    scripts = [
        b'#!/bin/sh\nset -e\nif [ "${1#-}" != "$1" ]; then set -- server "$@"; fi\n. /etc/entry.d/more.sh\nexec "$@"\0f() { shift; }\0-v',
        b'#!/bin/bash\nfor f in /etc/entry.d/*.sh; do case $f in *.sh) "$f";; esac; done\na=(1 2); exec gosu app "${a[@]:-x}" $((1+2))',
        b"#!/usr/bin/env -S sh -e\nwhile read -r x; do eval \"$x\"; done <<E\n$(server)\nE\ntini -- timeout 1 su -c 'java -jar a.jar' app",
        b"#!/bin/sh\nrun-parts /etc/entry.d; find /etc -name '*.sh' | xargs sh; cd /bin && PATH=. python3 -m a & nohup node a.js",
    ]
    scripts += [it for it in files("/usr/bin", "*", most=2000, largest=3000) if it.startswith((b"#!/bin/sh", b"#!/bin/bash"))][:60]
    return ((None, it) for it in scripts)


def inflated_tables(stored: bytes) -> bytes:
    """The first block of each table of a stored feed."""
    stream = io.BytesIO(stored[len(b"proofline-feed\n\1") :])

    def number() -> int:
        byte = stream.read(1)[0]
        return byte if byte < 128 else byte - 128 + (number() << 7)

    for _ in range(number()):
        stream.read(number() + 1)
    sizes = [[(stream.read(number()), number(), number())[1] for _ in range(number())] for _ in range(5)]
    blocks = [[stream.read(size) for size in table] for table in sizes]
    return b"\xfe".join(run("zstd -d", table[0]) if table else b"" for table in blocks)


def feeds() -> Seeds:
    documents = [*files(FIXTURES / "sample/advisories"), *files(DATA / "feeds/osv-samples")]
    for path in sorted((DATA / "feeds").glob("**/*.zip")):
        with zipfile.ZipFile(path) as archive:
            small = [member for member in archive.infolist() if 0 < member.file_size < 6000]
            documents += [archive.read(member) for member in small[:: len(small) // 4 + 1]]
    with gzip.open(max((DATA / "feeds/epss").iterdir())) as table:
        epss = b"".join(islice(table, 8))
    kev = json.loads(max((DATA / "feeds/kev").iterdir()).read_bytes())
    kev |= {"count": 2, "vulnerabilities": kev["vulnerabilities"][:2]}
    documents += [epss, gzip.compress(epss), epss.decode().encode("utf-16"), json.dumps(kev).encode()]
    yield from ((0, it) for it in [*documents, zipped({"a.json": documents[0], "b.json": documents[1]})])
    for form in (DATA / "vex").iterdir():
        yield from ((1, it) for it in files(form, most=15, largest=10_000))
    Path("epss").write_bytes(epss)
    run("$P --offline --data data feeds import epss $FIXTURES/sample/advisories $PROOFLINE_SHARED/data/feeds/osv-samples")
    for stored in files("data/blobs"):
        if stored.startswith(b"proofline-feed\n"):
            yield from [(2, stored), (3, inflated_tables(stored))]


def bundles() -> Seeds:
    genuine = FUZZ / "work/genuine"
    shutil.rmtree(genuine, ignore_errors=True)
    genuine.mkdir(parents=True)
    Path("config").write_text(f"signing_key = '{genuine}/key.pem'")
    run("""mkdir -p root/etc root/var/lib/dpkg; printf 'ID=debian\\nVERSION_ID=12\\n' >root/etc/os-release
           printf 'Package: libattic\\nVersion: 0.1\\n' >root/var/lib/dpkg/status
           run() { $P --offline --config config --data fresh "$@"; }
           run keys generate; run feeds import $FIXTURES/sample/advisories
           run export "$(run scan dir:root --deterministic --format json | jq -r .scanId)" --output genuine.zip""")
    with zipfile.ZipFile("genuine.zip") as archive:
        archive.extractall(genuine / "members")
        members = {name: archive.read(name) for name in archive.namelist()}
    yield from ((0, it) for it in [Path("genuine.zip").read_bytes(), zipped({"index.dsse.json": members["index.dsse.json"]})])
    for name, content in members.items():
        yield 1, name.encode() + b"\n" + members.get(name.replace(".dsse.json", ".json"), content)


def main(target: str) -> None:
    makers: list[Callable[[], Seeds]] = [layers, packages, binaries, shell, feeds, bundles]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        made = next(maker for maker in makers if maker.__name__ == target)()
        seeds = [content if kind is None else bytes([kind]) + content for kind, content in made]
    corpus = FUZZ / "work/corpus" / target
    corpus.mkdir(parents=True)
    for seed in seeds:
        (corpus / hashlib.sha1(seed).hexdigest()).write_bytes(seed)


main(sys.argv[1])
