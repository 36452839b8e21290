"""Copies of the host's files for a machine with no file server. kernel/fs/src/host/packed.rs reads them."""

import os
import stat
import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

from ..errors import UsageError
from . import elf, libraries
from .view import View

#: The offset and size of the path and of the contents, the mode, and the time of the last change.
_ENTRY = struct.Struct("<IIIIIq")


def show_libraries(view: View, env: Mapping[str, str]) -> None:
    """Adds what the programs and plug-ins in shared folders need, such as Python's modules."""
    for place, folder in view.shown():
        for path, status in _walk(folder) if os.path.isdir(folder) and not os.path.islink(folder) else ():
            if stat.S_ISREG(status.st_mode) and (status.st_mode & 0o111 or ".so" in os.path.basename(path)):
                show_with_libraries(view, place + path[len(folder) :], env)


def show_with_libraries(view: View, place: str, env: Mapping[str, str]) -> None:
    """Shows the file that the guest is to find at `place`, and what it needs if it is code."""
    with suppress(OSError, elf.Unusable):
        file = elf.read(view.show(place) or "")
        if file.interpreter:
            view.show(file.interpreter)
        if file.needed:
            libraries.show(view, place, file, env)


def size(paths: Iterable[str]) -> int:
    """How many bytes the files at and under `paths` have."""
    return sum(status.st_size for status in _gather(paths).values() if not stat.S_ISDIR(status.st_mode))


def pack(paths: Iterable[str]) -> bytes:
    """The files, folders and links at and under `paths`, in order of their folder and then their name."""
    found = {os.fsencode(path): status for path, status in _gather(paths).items()}
    entries, pieces, end = [], [], 4 + _ENTRY.size * len(found)
    for path in sorted(found, key=lambda path: path[1:].rpartition(b"/")[::2]):
        status, name, data = found[path], path[1:], _contents(path, found[path])
        entries.append(
            _ENTRY.pack(end, len(name), end + len(name), len(data), status.st_mode, int(status.st_mtime))
        )
        pieces += [name, data]
        end += len(name) + len(data)
    return b"".join([len(found).to_bytes(4, "little"), *entries, *pieces])


def _contents(path: bytes, status: os.stat_result) -> bytes:
    if stat.S_ISDIR(status.st_mode):
        return b""
    if stat.S_ISLNK(status.st_mode):
        return os.readlink(path)
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError as error:
        raise UsageError(f"cannot read '{os.fsdecode(path)}': {error.strerror}") from None


def _gather(paths: Iterable[str]) -> dict[str, os.stat_result]:
    return {path: status for top in paths for path, status in _walk(top)}


def _walk(top: str) -> Iterator[tuple[str, os.stat_result]]:
    waiting = [top]
    while waiting:
        path = waiting.pop()
        try:
            status = os.lstat(path)
            if stat.S_ISDIR(status.st_mode):
                waiting += [os.path.join(path, name) for name in os.listdir(path)]
        except OSError as error:
            raise UsageError(f"cannot read '{path}': {error.strerror}") from None
        if stat.S_IFMT(status.st_mode) in (stat.S_IFDIR, stat.S_IFREG, stat.S_IFLNK):
            yield path, status
