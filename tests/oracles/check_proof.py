"""Checks `proofline score explain --format json` with libraries that share no code with it, and prints the proof root.

Usage: check_proof.py EXPLANATION PUBLIC_KEY
"""

import hashlib
import json
import sys
from decimal import Decimal
from pathlib import Path
from typing import Any

import rfc8785
from cryptography.hazmat.primitives import serialization
from securesystemslib.dsse import Envelope
from securesystemslib.signer import SSlibKey


def digest(value: Any) -> str:
    return "sha256:" + hashlib.sha256(rfc8785.dumps(value)).hexdigest()


def verified(envelope: dict[str, Any], pem: bytes) -> Any:
    """The payload, which the key must have signed and which must be canonical."""
    key = SSlibKey.from_crypto(serialization.load_pem_public_key(pem), keyid="given")
    # A key id is an optional hint, which this library insists on.
    parsed = Envelope.from_dict({**envelope, "signatures": [{**it, "keyid": "given"} for it in envelope["signatures"]]})
    parsed.verify([key], 1)
    payload = json.loads(parsed.payload)
    assert rfc8785.dumps(payload) == parsed.payload
    return payload


def ledger_root(nodes: list[dict[str, Any]]) -> str:
    """Checks each node's hash, and that the deltas add up."""
    for node in nodes:
        assert node["nodeHash"] == digest({key: value for key, value in node.items() if key != "nodeHash"}), node["id"]
    assert sum(Decimal(str(node["delta"])) for node in nodes) == Decimal(str(nodes[-1]["total"]))
    return digest([node["nodeHash"] for node in nodes])


def main(explanation: str, key: str) -> None:
    explained, pem = json.loads(Path(explanation).read_bytes()), Path(key).read_bytes()
    manifest, root = (verified(explained["envelopes"][name], pem) for name in ("manifest", "proofRoot"))
    assert root["manifest"] == digest(manifest)
    assert root["scoreRoot"] == ledger_root(explained["nodes"])
    assert root["score"] == explained["nodes"][-1]["total"]
    print(digest(root))


if __name__ == "__main__":
    main(*sys.argv[1:])
