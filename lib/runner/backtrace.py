"""Puts function names and source lines on the kernel's backtraces."""

import re
import shutil
from pathlib import Path

from . import process

_FRAME = re.compile(r"#\d+ kernel\+(0x[0-9a-f]+)\s*$")
# GNU's comes with the linker, so it is wherever the kernel was built; LLVM's knows more of Rust's names.
_TOOLS = ("llvm-addr2line", "addr2line")
_HASH = re.compile(r"::h[0-9a-f]{16}\b|\[[0-9a-f]{8,16}\]| \(\.llvm\.\d+\)| \(discriminator \d+\)")
# What comes before a source's name in a dependency, in Rust's library, or in the checkout that built it.
_FOLDERS = re.compile(r"^.*/registry/src/[^/]+/|^.*/(?=(library/\w+|lib/\w+|kernel)/src/)")


def annotate(symbols: Path, line: str) -> str:
    """A console line; if it is a frame, with its function, and the callers that this was inlined into."""
    frame = _FRAME.search(line)
    tool = frame and next(filter(None, map(shutil.which, _TOOLS)), None)
    if not frame or not tool:
        return line
    answer = _HASH.sub("", process.ask([tool, "-f", "-i", "-C", "-e", symbols, frame[1]]) or "").splitlines()
    places = [
        name + ("" if place.startswith("??") else f" at {_FOLDERS.sub('', place)}")
        for name, place in zip(answer[::2], answer[1::2], strict=False)
        if name != "??"
    ]
    return f"{line} " + "\n        inlined into ".join(places) if places else line
