#!/usr/bin/python3
"""Print the `package CVE` pairs for a Debian system, sorted, using apt's own version comparison.

Shares no code with Proofline. An announcement that names no CVE is printed under its own id.
"""

import argparse
import json
import re
import subprocess
import zipfile
from collections import defaultdict
from functools import cmp_to_key
from pathlib import Path
from typing import Any

import apt_pkg  # type: ignore[import-not-found]

CVE = re.compile(r"CVE-\d{4}-\d{4,}$")
FIELDS = "${db:Status-Status} ${Package} ${source:Package} ${source:Version}\n"


def installed(admin_dir: Path) -> dict[str, list[tuple[str, str]]]:
    """Map each source package to its binary packages, each with the source's version."""
    command = ["dpkg-query", f"--admindir={admin_dir}", "--show", f"--showformat={FIELDS}"]
    packages = defaultdict(list)
    for line in subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines():
        status, name, source, version = line.split(" ")
        if status not in ("not-installed", "config-files"):
            packages[source].append((name, version))
    return packages


def compare(a: str, b: str) -> int:
    """Order two versions, with OSV's `0` below all others."""
    if "0" in (a, b):
        return (b == "0") - (a == "0")
    return int(apt_pkg.version_compare(a, b))


def is_affected(entry: dict[str, Any], version: str) -> bool:
    """Evaluate an entry as the OSV schema describes."""
    if version in entry.get("versions", []):
        return True
    by_version = cmp_to_key(compare)
    for span in entry.get("ranges", []):
        if span["type"] != "ECOSYSTEM":
            continue
        events = [pair for event in span["events"] for pair in event.items()]
        inside = False
        for kind, bound in sorted(events, key=lambda pair: by_version(pair[1])):
            order = 1 if bound == "0" else compare(version, bound)
            if order > 0 or (order == 0 and kind != "last_affected"):
                inside = kind == "introduced"
        if inside:
            return True
    return False


def findings(feed: Path, ecosystem: str, packages: dict[str, list[tuple[str, str]]]) -> set[tuple[str, str]]:
    """Find the pairs. Where a CVE has a record of its own for a package, announcements do not count."""
    tracked: set[tuple[str, str]] = set()
    found: set[tuple[str, str]] = set()
    announced: set[tuple[str, str]] = set()
    with zipfile.ZipFile(feed) as archive:
        for member in archive.namelist():
            record = json.loads(archive.read(member))
            if record.get("withdrawn"):
                continue
            own = CVE.search(record["id"])
            named = [name for key in ("aliases", "upstream", "related") for name in record.get(key) or []]
            cves = [name for name in named if CVE.match(name)] or [record["id"]]
            for entry in record.get("affected", []):
                package = entry.get("package", {})
                if package.get("ecosystem") != ecosystem:
                    continue
                for name, version in packages.get(package["name"], []):
                    if own:
                        tracked.add((name, own[0]))
                        if is_affected(entry, version):
                            found.add((name, own[0]))
                    elif is_affected(entry, version):
                        announced.update((name, cve) for cve in cves)
    return found | (announced - tracked)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feed", type=Path, help="OSV's Debian/all.zip")
    parser.add_argument("system", type=Path, help="a root file system, or a directory that holds dpkg's status file")
    parser.add_argument("--release", help="default: the one in the root's os-release, or else 12")
    arguments = parser.parse_args()

    system = arguments.system
    admin_dir = system if (system / "status").is_file() else system / "var/lib/dpkg"
    packages = installed(admin_dir)
    if not packages:
        parser.error(f"{admin_dir} lists no installed package")
    os_release = system / "usr/lib/os-release"
    stated = re.search(r'^VERSION_ID="?(\d+)', os_release.read_text() if os_release.is_file() else "", re.MULTILINE)
    release = arguments.release or (stated[1] if stated else "12")

    apt_pkg.init()
    for line in sorted(" ".join(pair) for pair in findings(arguments.feed, f"Debian:{release}", packages)):
        print(line)


if __name__ == "__main__":
    main()
