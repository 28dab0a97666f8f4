"""Records what a release's commands answer, and checks that a later build still answers the same.

Usage: answers.py record PROOFLINE RECORDING     runs commands.txt, and writes the recording
       answers.py check PROOFLINE RECORDING      runs the recording's own commands, and exits 1 on a difference

A build passes if each command exits as it did, and every recorded field is there with the recorded value. It may add
fields. A recording marks what is not a contract: "<string>" and "<number>" stand for any value of that type, and a
list that ends in "..." may have more items, in any order. The tables below say what gets those marks.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
MORE = "..."
WIDTH = 120

# A table names a field as FIELD, or as PARENT.FIELD. A whole answer has the name of its command's first two words.
TIMES = {"at", "computedAt", "createdAt", "createdAtUtc", "created_at", "expiresAt", "generatedAt", "policy_version"}
TIMES |= {"requestedAt", "tsUtc", "updatedAt"}
KEYS_AND_SIGNATURES = {"checkpoint", "consistency", "payload", "pem", "sig", "token create.id"}
PATHS = {"directory"}
FROM_THE_COMPILER = {"address", "arch", "buildId", "build_id", "end", "graph_stats", "platform", "start", "text"}
FROM_THE_COMPILER |= {"profile", "sections", "windows"}
BYTE_COUNTS = {"bytes", "files.size", "freedBlobBytes", "freedCacheBytes", "keptBlobBytes", "totalBytes"}
VERSIONS_OF_ANALYZERS = {"analyzer.version", "ruleId", "toolchain", "versions"}
FROM_THE_PIPELINE = {"events", "freedBlobs", "ledgerIndex", "members", "nodesCompared", "offsets", "parentIds", "rows"}
PROSE = {"because", "causes", "detail", "message", "reachabilityDetail", "remedy", "snippet", "transcript"}
PROSE |= {"finding.reason", "findings.reason", "unknowns.reasons", "unknowns list.reasons"}
# Only the type of these is kept, and of everything in them.
VARYING = TIMES | KEYS_AND_SIGNATURES | PATHS | FROM_THE_COMPILER | BYTE_COUNTS | VERSIONS_OF_ANALYZERS
VARYING |= FROM_THE_PIPELINE | PROSE
# The same goes for a string that holds a hash, a scan's id or an unknown's id, under any name.
HASH = re.compile(r"[0-9a-f]{32}|^unk_")
# Lists to which a later release may add, or whose order varies.
OPEN_LISTS = {"coverage", "evidence", "evidenceRefs", "feeds", "nodes", "revisions", "stateCompared"}
OPEN_LISTS |= {"attest oci:old", "serve --openapi", "topology rebuild", "topology status"}


def is_in(table: set[str], names: list[str]) -> bool:
    return names[-1] in table or ".".join(names[-2:]) in table


def type_mark(value: Any) -> Any:
    """The mark for any string or any number. Other values stand for themselves."""
    if isinstance(value, str):
        return "<string>"
    if isinstance(value, (int, float)) and not isinstance(value, bool):
        return "<number>"
    return value


def shape(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: shape(field) for name, field in value.items()}
    if isinstance(value, list):
        return [*map(shape, value[:1]), MORE]
    return type_mark(value)


def contract(value: Any, names: list[str]) -> Any:
    """What a later build must keep of `value`, which the fields `names` lead to."""
    if is_in(VARYING, names):
        return shape(value)
    if isinstance(value, dict):
        return {name: contract(field, [*names, name]) for name, field in value.items()}
    if isinstance(value, list):
        items = [contract(item, names) for item in value]
        if is_in(OPEN_LISTS, names):
            distinct = {json.dumps(item): item for item in items}
            return [*(distinct[text] for text in sorted(distinct)), MORE]
        return items
    if isinstance(value, str) and HASH.search(value):
        return type_mark(value)
    return value


def differences(recorded: Any, actual: Any, place: str) -> list[str]:
    if isinstance(recorded, dict) and isinstance(actual, dict):
        found = []
        for name, field in recorded.items():
            if name in actual:
                found += differences(field, actual[name], f"{place}.{name}")
            else:
                found.append(f"{place}.{name} is gone")
        return found
    if isinstance(recorded, list) and isinstance(actual, list):
        return list_differences(recorded, actual, place)
    if recorded in ("<string>", "<number>"):
        is_kept = type_mark(actual) == recorded
    else:
        # Python holds True equal to 1.
        is_kept = recorded == actual and type_mark(recorded) == type_mark(actual)
    if is_kept:
        return []
    return [f"{place} was {json.dumps(recorded)}, and is {json.dumps(actual)}"]


def list_differences(recorded: list[Any], actual: list[Any], place: str) -> list[str]:
    found = []
    if recorded[-1:] == [MORE]:
        for item in recorded[:-1]:
            if all(differences(item, candidate, place) for candidate in actual):
                found.append(f"{place} has no item like {json.dumps(item)}")
    elif len(recorded) != len(actual):
        found.append(f"{place} had {len(recorded)} items, and has {len(actual)}")
    else:
        for index, item in enumerate(recorded):
            found += differences(item, actual[index], f"{place}[{index}]")
    return found


def routes(openapi: Any) -> list[dict[str, str]]:
    return [
        {"path": path, "method": method, "operationId": operation["operationId"]}
        for path, operations in openapi["paths"].items()
        for method, operation in operations.items()
    ]


def run(proofline: Path, commands: list[str]) -> list[dict[str, Any]]:
    """Runs the commands in turn, offline and with a new data directory."""
    steps = []
    fields: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as work:
        environment = {"HOME": work, "PATH": os.environ["PATH"], "PROOFLINE_DATA": "data", "PROOFLINE_OFFLINE": "true"}
        subprocess.run([HERE / "prepare"], cwd=work, env=environment, check=True)
        for command in commands:
            arguments = [str(proofline), *command.format_map(fields).split()]
            ran = subprocess.run(arguments, cwd=work, env=environment, capture_output=True, text=True, check=False)
            answer = None
            if ran.stdout.startswith(("{", "[")):
                answer = json.loads(ran.stdout)
            if isinstance(answer, dict):
                fields.update(answer)
                if "openapi" in answer:
                    answer = routes(answer)
            steps.append({"command": command, "exit": ran.returncode, "answer": answer, "stderr": ran.stderr})
    return steps


def layout(value: Any, indent: str = "") -> str:
    """JSON in which whatever fits on a line has one line."""
    line = json.dumps(value)
    if len(indent + line) <= WIDTH or not isinstance(value, (dict, list)):
        return line
    inner = indent + " "
    if isinstance(value, list):
        items = [inner + layout(item, inner) for item in value]
        return "[\n" + ",\n".join(items) + f"\n{indent}]"
    lines: list[str] = []
    for name, field in value.items():
        text = f"{json.dumps(name)}: {layout(field, inner)}"
        if lines and "\n" not in lines[-1] + text and len(lines[-1] + text) <= WIDTH:
            lines[-1] += f", {text}"
        else:
            lines.append(inner + text)
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def record(proofline: Path, recording: Path) -> None:
    lines = [line for line in (HERE / "commands.txt").read_text().splitlines() if line and not line.startswith("#")]
    steps = run(proofline, [line.split(" ", 1)[1] for line in lines])
    for line, step in zip(lines, steps):
        notes = step.pop("stderr")
        if step["exit"] != int(line.split()[0]):
            sys.exit(f"{line}: it exited {step['exit']}\n{notes}")
        name = " ".join(step["command"].split()[:2])
        step["answer"] = contract(step["answer"], [name])
    recording.write_text(layout(steps) + "\n")


def check(proofline: Path, recording: Path) -> None:
    recorded = json.loads(recording.read_text())
    steps = run(proofline, [step["command"] for step in recorded])
    problems = []
    for before, now in zip(recorded, steps):
        if before["exit"] != now["exit"]:
            problems.append(f"{now['command']}: it exited {before['exit']}, and exits {now['exit']}\n{now['stderr']}")
        else:
            problems += differences(before["answer"], now["answer"], f"{now['command']}: answer")
    if problems:
        sys.exit("\n".join(problems))


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[1] not in ("record", "check"):
        sys.exit(__doc__)
    action = record if sys.argv[1] == "record" else check
    action(Path(sys.argv[2]).resolve(), Path(sys.argv[3]))
