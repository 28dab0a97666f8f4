"""Compares a report with what Trivy and Syft, both offline, find in the same image.

Usage: compare_peers.py REPORT LAYOUT TAG. Prints JSON: counts, and each difference with its reason.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from typing import Any
from urllib.parse import unquote

Key = tuple[str, str, str]


def key(purl: str) -> Key:
    """Type, name and version, apart from the ways in which the three tools spell them."""
    path, _, subpath = purl.removeprefix("pkg:").partition("#")
    path, _, query = path.partition("?")
    kind, _, rest = path.partition("/")
    name, _, version = (unquote(part) for part in rest.partition("@"))
    name = f"{name}/{subpath}".rstrip("/").lower()
    if epoch := re.search(r"epoch=(\d+)", query):
        version = f"{epoch[1]}:{version}"
    if kind == "pypi":
        name = re.sub(r"[-_.]+", "-", name)
    return kind, name, version.removeprefix("go").removeprefix("v").replace("(devel)", "")


def peer(command: list[str]) -> dict[Key, str]:
    """Each package, and the file that it was found in."""
    environment = {**os.environ, "SYFT_CHECK_FOR_APP_UPDATE": "false"}
    bom = json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)
    found = {}
    for component in bom["components"]:
        properties = {entry["name"]: entry["value"] for entry in component.get("properties", [])}
        place = properties.get("syft:location:0:path") or properties.get("aquasecurity:trivy:FilePath", "")
        if "purl" in component:
            found[key(component["purl"])] = "/" + place.lstrip("/")
    return found


def reason(package: Key, place: str, report: dict[str, Any]) -> str | None:
    """Why Proofline leaves out a package that a peer reports."""
    kind, name, _ = package
    installed = re.search(r"/(node_modules|nodejs)/(@[^/]+/)?[^/]+/package\.json$", place)
    if kind == "npm" and not installed:
        return "a package.json inside another package"
    if kind == "maven" and place.startswith("/usr/share/"):
        return "a guess from the name of a jar that a Debian package owns"
    if kind == "gem" and "/specifications/" not in place:
        return "a gemspec that is not installed"
    if kind == "generic" and any(c["ecosystem"] == "deb" and name in c["name"] for c in report["components"]):
        return "a guess from strings in a program that a Debian package owns"
    return None


def main(report_file: str, layout: str, tag: str) -> None:
    with open(report_file, "rb") as file:
        report = json.load(file)
    ours = {key(component["purl"]) for component in report["components"] if component["purl"]}
    with tempfile.TemporaryDirectory() as scratch:
        image = f"{scratch}/image"
        subprocess.run(["skopeo", "copy", "-q", f"oci:{layout}:{tag}", f"oci:{image}:only"], check=True)
        syft = peer(["syft", "-q", f"oci-dir:{image}", "-o", "cyclonedx-json"])
        # Trivy reads no jar without a database that it would download.
        offline = "--offline-scan --skip-db-update --skip-java-db-update --skip-version-check --disable-telemetry"
        options = ["--skip-files", "**/*.jar", "--cache-dir", scratch, "--format", "cyclonedx", *offline.split()]
        trivy = peer(["trivy", "image", "-q", "--input", image, *options])
    both = syft.keys() & trivy.keys()
    missed = [
        {"package": package, "place": place, "both": package in both, "reason": reason(package, place, report)}
        for package, place in sorted((trivy | syft).items())
        if package not in ours
    ]
    counts = {"proofline": len(ours), "syft": len(syft), "trivy": len(trivy), "both": len(both)}
    json.dump({**counts, "missed": missed, "onlyOurs": sorted(ours - syft.keys() - trivy.keys())}, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
