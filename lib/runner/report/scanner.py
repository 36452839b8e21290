"""Finds the records in a console capture, however it was saved.

Records are printable ASCII, so every other byte can go. That one rule undoes UTF-16 and UTF-32 in either byte
order (even mixed with UTF-8 in one file), byte-order marks, NUL padding and line noise. The checksum then
decides whether what is left is the record.
"""

import json
import math
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

#: A 64-node machine's record has 16 KiB.
MAX_RECORD_BYTES = 1 << 20

_START = b"@tutti"
_END = re.compile(rb"\} #([0-9a-f]{8})")
_ESCAPES = re.compile(rb"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(?:\x07|\x1b\\)|[ -/]*[0-?A-~])")
_NOT_PRINTABLE = bytes(byte for byte in range(256) if not 0x20 <= byte <= 0x7E and byte != 0xA0)
# Mail and web pages turn spaces into no-break spaces.
_SPACES = bytes.maketrans(b"\xa0", b" ")
# What is left of a record whose start was damaged.
_REMAINS = re.compile(rb'\{"format":\d+,"type":|\} #[0-9a-f]{8}')
_NAME = re.compile(rb'"benchmark":"([\w.-]{1,60})"'), re.compile(rb'"type":"(\w{1,20})"')


@dataclass(frozen=True)
class Whole:
    """A record whose checksum is right."""

    line: int
    fields: dict[str, Any]


@dataclass(frozen=True)
class Damaged:
    line: int
    #: What it seems to have been.
    name: str
    why: str


@dataclass(frozen=True)
class Text:
    """Anything else."""

    text: bytes


Event = Whole | Damaged | Text


class Scanner:
    """Takes a capture in pieces of any size."""

    def __init__(self) -> None:
        self._line = 1
        self._unended = b""
        #: A record that has begun. Terminals wrap long lines, so its end may be on a later one.
        self._open: bytearray | None = None
        self._open_line = 0

    def feed(self, data: bytes) -> Iterator[Event]:
        *lines, self._unended = re.split(rb"(?<=[\r\n])", self._unended + data.replace(b"\0", b""))
        if len(self._unended) > MAX_RECORD_BYTES:
            # No record is this long, but one may be starting at the end.
            cut = self._unended.rfind(b"@", -MAX_RECORD_BYTES // 2)
            lines.append(self._unended[:cut])
            self._unended = self._unended[cut:]
        for line in lines:
            yield from self._take(line)
            self._line += line.endswith(b"\n")

    def finish(self) -> Iterator[Event]:
        yield from self.feed(b"\n")
        yield from self._give_up()

    def _take(self, line: bytes) -> Iterator[Event]:
        first, *starts = _ESCAPES.sub(b"", line).translate(_SPACES, _NOT_PRINTABLE).split(_START)
        yield from self._outside(first) if self._open is None else self._inside(self._open, first)
        for piece in starts:
            yield from self._give_up()
            self._open, self._open_line = bytearray(), self._line
            yield from self._inside(self._open, piece)

    def _outside(self, text: bytes) -> Iterator[Event]:
        if _REMAINS.search(text):
            yield Damaged(self._line, _name(text), "its start is missing")
        elif text:
            yield Text(text)

    def _inside(self, record: bytearray, piece: bytes) -> Iterator[Event]:
        searched = max(len(record) - len("} #1234567"), 0)
        record += piece
        if end := _END.search(record, searched):
            self._open = None
            yield _judge(self._open_line, bytes(record[: end.start() + 1].lstrip()), int(end[1], 16))
            yield from self._outside(bytes(record[end.end() :]))
        elif len(record) > MAX_RECORD_BYTES:
            yield from self._give_up()

    def _give_up(self) -> Iterator[Event]:
        record, self._open = self._open, None
        if record is not None:
            # Without a brace it is a prompt such as root@tutti.
            if bytes(record.lstrip()[:1]) in (b"{", b"") or b'"type":"' in record:
                yield Damaged(self._open_line, _name(bytes(record)), "its end is missing")
            yield Text(bytes(record))


def _judge(line: int, text: bytes, checksum: int) -> Event:
    if zlib.crc32(text) != checksum:
        return Damaged(line, _name(text), "its checksum is wrong")
    try:
        return Whole(line, loads(text))
    except (ValueError, RecursionError):
        return Damaged(line, _name(text), "it is not valid JSON")


def loads(text: bytes) -> Any:
    """Parses JSON in any Unicode encoding. What could not be written as JSON again becomes null."""

    def finite(number: str) -> float | None:
        value = float(number)
        if value.is_integer() and abs(value) < 1 << 53:
            # To JSON, 2.0 cores are 2 cores.
            return int(value)
        return value if math.isfinite(value) else None

    return json.loads(text, parse_float=finite, parse_constant=finite)


def _name(text: bytes) -> str:
    return next((match[1].decode() for pattern in _NAME if (match := pattern.search(text))), "")
