"""Adds up results from what cargo and pytest print."""

import re
from dataclasses import dataclass

_COLOURS = re.compile(r"\x1b\[[0-9;]*m|\x1b\(B")
_CARGO = re.compile(r"test result: \w+\. (\d+) passed; (\d+) failed; (\d+) ignored")
_PYTEST = re.compile(r"(?:=+ )?((?:\d+ \w+(?:, )?)+) in \d[\d.]*s")
#: Rust's harness knows nothing of a test that skips itself, so such a test prints this and passes.
_SKIP_MARK = "SKIPPED: "


@dataclass
class Tally:
    """The counts so far."""

    passed: int = 0
    failed: int = 0
    skipped: int = 0
    _marks: int = 0

    def __str__(self) -> str:
        return f"{self.passed} passed, {self.failed} failed, {self.skipped} skipped"

    def read(self, line: str) -> None:
        """Takes one line of output."""
        line = _COLOURS.sub("", line)
        self._marks += _SKIP_MARK in line
        if cargo := _CARGO.match(line):
            passed, failed, ignored = map(int, cargo.groups())
            skipped, self._marks = min(self._marks, passed), 0
            self._add(passed - skipped, failed, ignored + skipped)
        elif pytest := _PYTEST.match(line):
            counts = {word.rstrip("s"): int(count) for count, word in re.findall(r"(\d+) (\w+)", pytest[1])}
            self._marks = 0
            self._add(
                counts.get("passed", 0),
                counts.get("failed", 0) + counts.get("error", 0),
                counts.get("skipped", 0),
            )

    def _add(self, passed: int, failed: int, skipped: int) -> None:
        self.passed += passed
        self.failed += failed
        self.skipped += skipped
