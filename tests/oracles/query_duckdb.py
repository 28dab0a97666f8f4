"""Runs a script and then queries in DuckDB, in a directory, and prints the rows of each query as JSON."""

import json
import os
import sys
from pathlib import Path

import duckdb


def main(directory: str, script: str, *queries: str) -> None:
    os.chdir(directory)
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.execute(Path(script).read_text())
    print(json.dumps([database.execute(query).fetchall() for query in queries]))


main(*sys.argv[1:])
