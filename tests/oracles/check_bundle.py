"""Checks a proof bundle with libraries that share no code with Proofline, and prints what it checked.

Usage: check_bundle.py BUNDLE PUBLIC_KEY
"""

import base64
import hashlib
import json
import sys
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import cbor2
import rfc8785
from blake3 import blake3
from check_proof import digest, ledger_root, verified


def sha256(content: bytes) -> str:
    return "sha256:" + hashlib.sha256(content).hexdigest()


def tree_root(leaf: bytes, index: int, size: int, path: list[bytes]) -> bytes:
    """RFC 9162, section 2.1.3.2."""
    root, last = hashlib.sha256(b"\0" + leaf).digest(), size - 1
    for sibling in path:
        is_right = index & 1 or index == last
        root = hashlib.sha256(b"\1" + (sibling + root if is_right else root + sibling)).digest()
        while is_right and index and not index & 1:
            index, last = index >> 1, last >> 1
        index, last = index >> 1, last >> 1
    assert last == 0
    return root


def check_inclusion(files: dict[str, bytes], leaf: dict[str, Any]) -> None:
    proof, note = json.loads(files["ledger/inclusion.json"]), files["ledger/checkpoint"].decode().split("\n")
    path = [bytes.fromhex(sibling.removeprefix("sha256:")) for sibling in proof["hashes"]]
    assert tree_root(rfc8785.dumps(leaf), proof["index"], int(note[1]), path) == base64.b64decode(note[2])


def main(bundle: str, key: str) -> None:
    with zipfile.ZipFile(bundle) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    pem = Path(key).read_bytes()
    signed = {}
    for name, content in files.items():
        if name.endswith((".dsse.json", ".sigstore.json")):
            document = json.loads(content)
            signed[name] = verified(document.get("dsseEnvelope", document), pem)
        elif name.endswith(".cbor"):
            assert content == cbor2.dumps(json.loads(files[name.replace(".cbor", ".json")]), canonical=True), name

    index, root, manifest = (signed[f"{name}.dsse.json"] for name in ("index", "proof_root", "manifest"))
    others = {name: sha256(content) for name, content in files.items() if name != "index.dsse.json"}
    assert {name: listed["sha256"] for name, listed in index["members"].items()} == others
    assert index["proofRoot"] == digest(root) and root["manifest"] == digest(manifest)
    assert manifest["policyHash"] == others["policy.json"]
    check_inclusion(files, {"proofRoot": digest(root), "revision": index["revision"], "scanId": manifest["scanId"]})

    nodes = json.loads(files["score_proof.json"])
    assert root["scoreRoot"] == ledger_root(nodes) and root["score"] == nodes[-1]["total"]
    cited = {node["id"]: node["evidenceRefs"] for node in nodes}
    for kind in ("findings", "unknowns"):
        names = [name for name in files if name.startswith(f"proofs/{kind}/") and name.endswith("/tree.json")]
        ledgers = [json.loads(files[name])["ledger"] for name in names]
        assert sorted(map(ledger_root, ledgers)) == sorted(cited[f"in:{kind}"])
        nodes += [node for ledger in ledgers for node in ledger]

    held = {*others.values(), *("blake3:" + blake3(content).hexdigest() for content in files.values())}
    held |= {digest(record["content"]) for record in json.loads(files["feeds/records.json"])}
    kinds: Counter[str] = Counter()
    for reference in (reference for node in nodes for reference in node["evidenceRefs"]):
        kind = reference.split(":")[0]
        if kind in ("assessment", "graph", "entropy", "record", "path"):
            assert reference[-71:] in held, reference
            kinds[kind] += 1
    print(json.dumps({"proofRoot": digest(root), "envelopes": sorted(signed), "nodes": len(nodes), "cited": kinds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
