"""Renders a chart with Helm's own library, once with each kind of configuration.

Usage: render.py CHART
"""

import sys

import helm_python

REQUIRED = {"image": "registry.example/proofline:0.1.0", "brokers": "kafka:9092"}
CASES: list[dict[str, object]] = [
    {"bucket": "s3://proofline"},
    {"configSecret": "config", "environmentSecret": "aws", "serviceAccountName": "scanner"},
    {"bucket": "s3://proofline", "server": {"enabled": True, "allowedRegistries": ["ghcr.io/team"], "storageClassName": "fast"}},
]


def main(path: str) -> None:
    with helm_python.Chart.load(path) as chart:
        for case in CASES:
            for manifest in chart.render(REQUIRED | case, name="check", namespace="default").values():
                if manifest.strip():
                    print("---\n" + manifest.strip().removeprefix("---"))


if __name__ == "__main__":
    main(*sys.argv[1:])
