"""Finds the programs that a user names, and says at once why one cannot run on Tutti."""

import os
import shutil
import struct
from pathlib import Path
from typing import BinaryIO

from . import build
from .errors import UsageError, suggest

_HOW = (
    "build a static x86-64 Linux program with `gcc -static -pthread` or `rustc -C target-feature=+crt-static`"
)
_HEADER = struct.Struct("<16sHHIQQQIHHHHHH")
_SEGMENT = struct.Struct("<IIQQQQQQ")
_ET_REL, _ET_EXEC, _ET_DYN = 1, 2, 3
_PT_LOAD, _PT_INTERP = 1, 3
_X86_64 = 62
_MACHINES = {3: "32-bit x86", 8: "MIPS", 21: "POWER", 22: "s390", 40: "ARM", 183: "AArch64", 243: "RISC-V"}
# System V and GNU/Linux.
_LINUX_ABIS = (0, 3)
_OTHER_FORMATS = {
    b"#!": "is a script, and there is no interpreter to run it",
    b"MZ": "is a Windows or UEFI program",
    b"\xcf\xfa\xed\xfe": "is a macOS program",
}


def locate(name: str) -> Path | None:
    """The checked file that `name` means, or None if it is a program of usr/, which has to be built.

    As in a shell, only a name with a slash is sure to be a path: a bare one is looked for in usr/, in the
    current folder and on PATH, in that order.
    """
    bare = "/" not in name
    if bare and name in build.program_names():
        return None
    path = Path(name)
    if bare and not path.is_file() and (found := shutil.which(name)):
        path = Path(found)
    if not name or not os.path.exists(path):
        hint = suggest(name, build.program_names()) if bare else ""
        raise UsageError(f"there is no program '{name}'{hint}; to make one, {_HOW}")
    if not path.is_file():
        raise UsageError(f"'{name}' is not a file; {_HOW}")
    try:
        with open(path, "rb") as file:
            problem = _problem(file, path.stat().st_size)
    except OSError as error:
        raise UsageError(f"cannot read '{name}': {error.strerror}") from None
    if problem:
        raise UsageError(f"'{name}' {problem}; {_HOW}")
    return path


def _problem(file: BinaryIO, size: int) -> str | None:
    start = file.read(_HEADER.size)
    if not start:
        return "is empty"
    if not b"\x7fELF".startswith(start[:4]):
        known = (text for magic, text in _OTHER_FORMATS.items() if start.startswith(magic))
        return next(known, "is not an ELF program")
    if len(start) < _HEADER.size:
        return "is truncated"
    ident, kind, _, _, entry, table, _, _, _, entry_size, count, *_ = _HEADER.unpack(start)
    machine = int.from_bytes(start[18:20], "big" if ident[5] == 2 else "little")
    if machine != _X86_64:
        return f"is built for {_MACHINES.get(machine, 'another processor')}, not x86-64"
    if ident[4] != 2:
        return "is a 32-bit program"
    if ident[7] not in _LINUX_ABIS:
        return "is built for another operating system"
    if kind not in (_ET_EXEC, _ET_DYN):
        return "is an object file that has not been linked" if kind == _ET_REL else "is not a program"
    if entry_size != _SEGMENT.size:
        return "is damaged"
    if table + count * entry_size > size:
        return "is truncated"
    file.seek(table)
    segments = list(_SEGMENT.iter_unpack(file.read(count * entry_size)))
    if any(segment[0] == _PT_INTERP for segment in segments):
        return "is dynamically linked"
    loads = [segment for segment in segments if segment[0] == _PT_LOAD]
    if any(length and offset + length > size for _, _, offset, _, _, length, _, _ in loads):
        return "is truncated"
    if not loads or entry == 0:
        return "is a shared library" if kind == _ET_DYN else "is damaged"
    return None
