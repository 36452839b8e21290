"""Reads the guest's serial console: drops the firmware's chatter, collects records, shows the log."""

import json
import re
import zlib
from collections.abc import Callable
from typing import Any

from . import ui

Record = dict[str, Any]

_ESCAPES = re.compile(r"\x1b\[[0-9;=?]*[A-Za-z]|\x1bc|[\r\0]")
_OURS = re.compile(r"\[ *\d+\.\d{6}\] |\[loader\] |tutti: error: |@tutti ")
_RECORD = re.compile(r"@tutti (\{.*\}) #([0-9a-f]{8})")
_ERROR = "tutti: error: "


class Console:
    """Takes the console's bytes as they come. `annotate` may add to each line that is shown."""

    def __init__(self, annotate: Callable[[str], str], show_records: bool = False) -> None:
        #: What came before our first line.
        self.chatter: list[str] = []
        #: Our first line and all that followed.
        self.lines: list[str] = []
        self.records: list[Record] = []
        #: What the loader or kernel gave as its reason to stop.
        self.error: str | None = None
        self._annotate = annotate
        self._show_records = show_records or ui.verbose
        self._partial = b""
        self._held = ""

    def feed(self, data: bytes) -> None:
        *whole, self._partial = (self._partial + data).split(b"\n")
        for line in whole:
            self._take(line)

    def finish(self) -> None:
        """Takes a last line that has no end."""
        if self._partial:
            self.feed(b"\n")

    def show_held_back(self) -> None:
        """For a failed boot, where the firmware's words or the error held for later may be the only clue."""
        if not ui.verbose:
            ui.write("".join(f"firmware: {line}\n" for line in self.chatter if not self.lines))
        self._release()

    def _release(self) -> None:
        ui.write(self._held)
        self._held = ""

    def _take(self, raw: bytes) -> None:
        line = _ESCAPES.sub("", raw.decode(errors="replace"))
        if not self.lines:
            # Firmware need not end its last line.
            start = _OURS.search(line)
            if (chatter := line[: start.start() if start else None]).strip():
                self.chatter.append(chatter)
                ui.write(f"firmware: {chatter}\n" if ui.verbose else "")
            if not start:
                return
            line = line[start.start() :]
        self.lines.append(line)
        if line.startswith(_ERROR) and self.error is None:
            # If nothing follows, it may become run.py's own last line, and once is enough.
            self.error, self._held = line.removeprefix(_ERROR), line + "\n"
            return
        if (record := _record(line)) is not None:
            self.records.append(record)
            if not self._show_records:
                return
        self._release()
        ui.write(self._annotate(line) + "\n")


def _record(line: str) -> Record | None:
    """The record on this line, if it is whole. A damaged one is shown like any other text."""
    match = _RECORD.fullmatch(line)
    if not match or zlib.crc32(match[1].encode()) != int(match[2], 16):
        return None
    try:
        return dict(json.loads(match[1]))
    except (ValueError, RecursionError):
        return None
