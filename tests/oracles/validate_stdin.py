"""Validates the JSON on standard input against a schema, whose references lie beside it."""

import json
import sys
from pathlib import Path

from jsonschema import FormatChecker
from jsonschema.validators import validator_for
from referencing import Registry, Resource


def main(schema_file: Path) -> int:
    def beside(uri: str) -> Resource[object]:
        return Resource.from_contents(json.loads((schema_file.parent / uri.rsplit("/", 1)[-1]).read_bytes()))

    schema = json.loads(schema_file.read_bytes())
    registry = Registry(retrieve=beside)  # type: ignore[call-arg]
    validator = validator_for(schema)(schema, registry=registry, format_checker=FormatChecker())
    errors = list(validator.iter_errors(json.load(sys.stdin)))
    for error in errors[:10]:
        print(f"{error.json_path}: {error.message[:300]}", file=sys.stderr)
    return 1 if errors else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
