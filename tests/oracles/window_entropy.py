"""Prints the largest difference between an entropy report's windows and floating point, after checking their places.

Usage: window_entropy.py REPORT
"""

import json
import math
import sys
from collections import Counter
from pathlib import Path


def main(report: str) -> None:
    (file,) = json.loads(Path(report).read_bytes())["files"]
    content = Path(file["path"]).read_bytes()
    offsets = sorted({*range(0, len(content) - 4095, 1024), len(content) - 4096})
    assert [window["offset"] for window in file["windows"]] == offsets
    worst, opaque = 0.0, bytearray(len(content))
    for window in file["windows"]:
        place = slice(window["offset"], window["offset"] + 4096)
        bits = -sum(count / 4096 * math.log2(count / 4096) for count in Counter(content[place]).values())
        worst = max(worst, abs(bits - window["entropy"]))
        if bits >= 7.2:
            opaque[place] = b"\x01" * 4096
    assert sum(opaque) == file["rawOpaqueBytes"]
    print(f"{worst:.7f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
