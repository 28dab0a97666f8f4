"""Validates a JSON document against a JSON Schema.

Usage: validate_json.py SCHEMA DOCUMENT
"""

import json
import sys
from pathlib import Path

import jsonschema

if __name__ == "__main__":
    schema, document = (json.loads(Path(path).read_bytes()) for path in sys.argv[1:])
    jsonschema.validate(document, schema)
