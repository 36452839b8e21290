"""Puts function names and source lines on the kernel's backtraces."""

import re
from pathlib import Path

from . import process

_FRAME = re.compile(r"#\d+ kernel\+(0x[0-9a-f]+)\s*$")
_HASH = re.compile(r"::h[0-9a-f]{16}\b|\[[0-9a-f]{8,16}\]| \(\.llvm\.\d+\)| \(discriminator \d+\)")
# What comes before a source's name in a dependency, in Rust's library, or in the checkout that built it.
_FOLDERS = re.compile(r"^.*/registry/src/[^/]+/|^.*/(?=(library/[\w/-]+|lib/\w+|kernel(/\w+)?)/src/)")


def short_source(place: str) -> str:
    """A place in the kernel's sources, without the folders of the machine that built it."""
    return _FOLDERS.sub("", place)


def annotate(symbols: Path, line: str) -> str:
    """A console line; if it is a frame, with its function, and the callers that this was inlined into."""
    frame = _FRAME.search(line)
    if not frame:
        return line
    # It comes with the linker, so it is wherever a kernel was built. Elsewhere the offsets stay bare.
    answer = process.ask(["addr2line", "-f", "-i", "-C", "-e", symbols, frame[1]]) or ""
    lines = _HASH.sub("", answer).splitlines()
    places = [
        name + ("" if place.startswith("??") else f" at {short_source(place)}")
        for name, place in zip(lines[::2], lines[1::2], strict=False)
        if name != "??"
    ]
    return f"{line} " + "\n        inlined into ".join(places) if places else line
