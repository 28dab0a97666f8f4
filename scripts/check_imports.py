#!/usr/bin/env python3
"""Fails if a crate's top-level modules import each other in a circle, or if the application's layers mix.

Cargo already refuses a circle between crates. Inside a crate nothing does, so this reads the paths in the source.
"""

import graphlib
import itertools
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

CHECKED_FOLDERS = ["app", "operations", "libs/reach", "libs/text", "topology/pipeline"]
# A command may be a shell and a shell runs commands, so the entrypoint tracer is recursive by nature.
EXEMPT_CRATES = [Path("libs/reach/entry")]

# What a crate may not depend on, directly or through another crate of the workspace.
FORBIDDEN_DEPENDENCIES = {
    "proofline-api": ["proofline-service", "clap", "axum"],
    "proofline-service": ["proofline-server", "clap", "axum"],
    "proofline-server": ["proofline", "clap"],
    "proofline-callgraph": ["proofline-native"],
}

COMMAND_LINE = Path("app/cli/src")
STARTS_THE_SERVER = COMMAND_LINE / "commands/serve.rs"

# The items that lib.rs or main.rs defines count as a module of their own.
CRATE_ROOT = "(crate root)"

TOKEN = re.compile(
    r"""
      (?P<skipped> //[^\n]* | /\*.*?\*/ | b?r(?P<hashes>\#*)".*?"(?P=hashes) | b?"(?:\\.|[^"\\])*"
                 | b?'(?:\\.[^']*|[^'\\])' )
    | \w+ | :: | \S
    """,
    re.VERBOSE | re.DOTALL,
)

# For each module, the modules that it imports, each with a file that does so.
Imports = dict[str, dict[str, Path]]


@dataclass
class Mention:
    """A path in the source, such as `crate::a::B`. A `use` with braces gives one for each leaf."""

    segments: list[str]
    # The name that a `use` brings into scope.
    name: str
    # The inline `mod` blocks around it.
    inline_modules: list[str]
    is_reexport: bool


class PathReader:
    def __init__(self, source: str) -> None:
        self.tokens = [found[0] for found in TOKEN.finditer(source) if not found["skipped"]]
        self.position = 0
        # One entry for each open brace: the module's name, or None for any other block.
        self.blocks: list[str | None] = []

    def peek(self, ahead: int = 0) -> str:
        index = self.position + ahead
        return self.tokens[index] if 0 <= index < len(self.tokens) else ""

    def mentions(self) -> Iterator[Mention]:
        while token := self.peek():
            if token.isidentifier() and self.peek(1) == "::":
                is_reexport = self.peek(-1) == "use" and self.peek(-2) in ("pub", ")")
                yield from self.read_tree([], is_reexport)
                continue
            if token == "{":
                self.blocks.append(self.peek(-1) if self.peek(-2) == "mod" else None)
            elif token == "}":
                self.blocks.pop()
            self.position += 1

    def read_tree(self, prefix: list[str], is_reexport: bool) -> Iterator[Mention]:
        segments = list(prefix)
        while self.peek().isidentifier() or self.peek() == "*":
            segments.append(self.peek())
            self.position += 1
            if self.peek() != "::":
                break
            self.position += 1
            if self.peek() == "{":
                yield from self.read_group(segments, is_reexport)
                return
        name = segments[-1]
        if self.peek() == "as":
            name = self.peek(1)
        yield Mention(segments, name, [block for block in self.blocks if block], is_reexport)

    def read_group(self, prefix: list[str], is_reexport: bool) -> Iterator[Mention]:
        self.position += 1
        while self.peek() != "}":
            yield from self.read_tree(prefix, is_reexport)
            if self.peek() == "as":
                self.position += 2
            if self.peek() == ",":
                self.position += 1
        self.position += 1


def mentions_in(file: Path) -> list[Mention]:
    return list(PathReader(file.read_text()).mentions())


def module_path(source: Path, file: Path) -> list[str]:
    parts = list(file.relative_to(source).with_suffix("").parts)
    if parts[-1] == "mod" or parts in (["lib"], ["main"]):
        parts.pop()
    return parts


def from_crate_root(mention: Mention, file_module: list[str]) -> list[str]:
    """The path as it would be written after `crate::`, taking any other first segment for a child module."""
    if mention.segments[0] == "crate":
        return mention.segments[1:]
    path = file_module + mention.inline_modules
    for segment in mention.segments:
        if segment == "super":
            path.pop()
        elif segment != "self":
            path.append(segment)
    return path


def read_imports(source: Path) -> Imports:
    files = {file: module_path(source, file) for file in sorted(source.rglob("*.rs"))}
    modules = {path[0] for path in files.values() if path}

    # Where each name that the root brings into scope comes from. None stands for another crate.
    origins: dict[str, str | None] = {module: module for module in modules}
    for root in (file for file, path in files.items() if not path):
        for mention in mentions_in(root):
            first = from_crate_root(mention, [])[0]
            if mention.is_reexport and mention.name == "*":
                sys.exit(f"{root} re-exports with a glob, which hides where a name comes from; list the names")
            if mention.is_reexport:
                origins.setdefault(mention.name, first if first in modules else None)

    imports: Imports = {module: {} for module in [*sorted(modules), CRATE_ROOT]}
    for file, file_module in files.items():
        importer = file_module[0] if file_module else CRATE_ROOT
        names = set() if file_module else set(PathReader(without_reexports(file.read_text())).tokens)
        for mention in mentions_in(file):
            is_unused_reexport = not file_module and mention.is_reexport and mention.name not in names
            if is_unused_reexport:
                continue
            imported = origins.get(from_crate_root(mention, file_module)[0], CRATE_ROOT)
            if imported and imported != importer:
                imports[importer].setdefault(imported, file)
    return imports


def without_reexports(source: str) -> str:
    return re.sub(r"^pub(\(\w+\))? use [^;]*;", "", source, flags=re.MULTILINE)


def find_circle(source: Path) -> str | None:
    imports = read_imports(source)
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        lines = [f"{source} has an import circle:"]
        for importer, imported in itertools.pairwise(circle):
            lines.append(f"  {importer} imports {imported} in {imports[importer][imported]}")
        return "\n".join(lines)
    return None


def workspace_dependencies() -> dict[str, list[str]]:
    command = ["cargo", "metadata", "--no-deps", "--format-version", "1"]
    packages = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)["packages"]
    return {package["name"]: [needed["name"] for needed in package["dependencies"]] for package in packages}


def forbidden_dependencies(dependencies: dict[str, list[str]], rules: dict[str, list[str]]) -> Iterator[str]:
    for crate, forbidden in rules.items():
        reached = set()
        pending = list(dependencies[crate])
        while pending:
            name = pending.pop()
            if name not in reached:
                reached.add(name)
                pending += dependencies.get(name, [])
        for name in forbidden:
            if name in reached:
                yield f"{crate} must not depend on {name}"


def uses_of_the_server(source: Path, allowed: Path) -> Iterator[str]:
    for file in sorted(source.rglob("*.rs")):
        if file != allowed and "proofline_server" in PathReader(file.read_text()).tokens:
            yield f"{file} uses the server; only {allowed} may"


def main() -> None:
    faults = []
    for folder in CHECKED_FOLDERS:
        manifests = sorted(Path(folder).rglob("Cargo.toml"))
        if not manifests:
            faults.append(f"there is no crate in {folder}; run this at the root of the repository")
        for manifest in manifests:
            if manifest.parent in EXEMPT_CRATES:
                continue
            if circle := find_circle(manifest.parent / "src"):
                faults.append(circle)
    faults += forbidden_dependencies(workspace_dependencies(), FORBIDDEN_DEPENDENCIES)
    faults += uses_of_the_server(COMMAND_LINE, STARTS_THE_SERVER)
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
