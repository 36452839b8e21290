"""Hands tables to the kernel's own parser, built as a host program."""

import json
import struct
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .. import build, ui
from ..errors import USAGE, SetupError, UsageError
from .dump import SIGNATURES, read_tables

PARSER = build.Binary("tutti-topology", "tutti-topology", build.STATIC)


@dataclass(frozen=True)
class Node:
    """A node as the kernel would see it."""

    #: The firmware's number for it.
    domain: int
    apic_ids: list[int]
    #: The size of its SRAT ranges, which may span holes; 0 on a machine with no SRAT.
    memory_bytes: int
    #: The node whose memory it uses: itself, unless it has none.
    memory_node: int
    distances: list[int]

    @property
    def cores(self) -> int:
        return len(self.apic_ids)


def parse(dump: Path) -> tuple[list[Node], list[str]]:
    """The nodes of the machine in `dump`, and the kernel's warnings about it, which are also shown."""
    tables = read_tables(dump)
    framed = b"".join(
        struct.pack("<i", len(tables[name])) + tables[name] if name in tables else struct.pack("<i", -1)
        for name in SIGNATURES
    )
    done = subprocess.run([build.binary(PARSER)], input=framed, capture_output=True)
    if done.returncode != 0:
        cause = done.stderr.decode(errors="replace").strip()
        raise (UsageError if done.returncode == USAGE else SetupError)(f"'{dump}': {cause}")
    found = json.loads(done.stdout)
    for warning in found["warnings"]:
        ui.say(f"warning: {warning}")
    return [Node(**node) for node in found["nodes"]], found["warnings"]


def like(dump: Path) -> list[Node]:
    """The nodes that `--like` scales down."""
    return parse(dump)[0]
