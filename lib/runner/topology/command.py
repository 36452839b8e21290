"""./run.py topology: shows what the kernel would make of a machine's ACPI tables."""

import argparse
import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path

from .. import paths
from ..errors import UsageError
from .parser import Node, parse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dump", type=Path, metavar="DUMP", help="acpidump's text, or a folder of raw tables")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the nodes as JSON")


def run(args: argparse.Namespace) -> int:
    if args.json:
        paths.check_output(args.json)
        if args.json.exists() and args.dump.exists() and args.json.samefile(args.dump):
            raise UsageError(f"will not write '{args.json}': it is the dump itself")
    nodes, warnings = parse(args.dump)
    print(table(nodes), flush=True)
    if args.json:
        described = [{"cores": node.cores, **dataclasses.asdict(node)} for node in nodes]
        args.json.write_text(json.dumps({"format": 1, "nodes": described, "warnings": warnings}) + "\n")
    return 0


def table(nodes: Sequence[Node]) -> str:
    """A line for each node, under a line of totals."""
    total = sum(node.memory_bytes for node in nodes)
    rows = [["node", "domain", "cores", "memory", "distances", "APIC ids"]]
    for index, node in enumerate(nodes):
        lacking = f"none, uses node {node.memory_node}" if total else "unknown"
        memory = _size(node.memory_bytes) if node.memory_bytes else lacking
        distances = " ".join(f"{distance:2}" for distance in node.distances)
        rows.append([str(index), str(node.domain), str(node.cores), memory, distances, _runs(node.apic_ids)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([*map(str.rjust, row[:4], widths), row[4].ljust(widths[4]), row[5]]) for row in rows]
    memory = f"{_size(total)} in SRAT ranges, which may span holes" if total else "no SRAT to give its memory"
    cores = sum(node.cores for node in nodes)
    return "\n".join([f"{_count(len(nodes), 'node')}, {_count(cores, 'core')}, {memory}", *lines])


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _size(size: int) -> str:
    return f"{size / 2**30:.1f} GiB" if size >= 2**30 else f"{size / 2**20:.0f} MiB"


def _runs(numbers: Sequence[int]) -> str:
    """Such as `0-5,16-21`."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][-1] == number - 1:
            runs[-1][1:] = [number]
        else:
            runs.append([number])
    return ",".join("-".join(map(str, run)) for run in runs) or "none"
