"""Reads the inputs: console logs and earlier JSON, from files or from a live stream."""

import os
import select
import signal
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .. import ui
from ..errors import UsageError
from . import jsonfile
from .collector import Collector
from .model import Run
from .wording import printable

MAX_JSON_BYTES = 256 << 20

_CHUNK = 1 << 16
# After the end of a run, a stream that is being replayed brings the next run at once; a live one does not.
_LINGER_SECONDS = 2.0
_BEFORE_JSON = b"\0\xef\xbb\xbf\xff\xfe \t\r\n"


def read(name: str) -> list[Run]:
    """The runs in the file called `name`, or on standard input for `-`. There is at least one."""
    collector = Collector("standard input" if name == "-" else name)
    try:
        with open(0 if name == "-" else name, "rb", buffering=0, closefd=name != "-") as file:
            mode = os.fstat(file.fileno()).st_mode
            if name != "-" and not stat.S_ISREG(mode) and not stat.S_ISFIFO(mode) and not file.isatty():
                raise UsageError(f"cannot read '{name}': it is neither a file, a pipe nor a terminal")
            if stat.S_ISREG(mode):
                return parse(collector, iter(lambda: file.read(_CHUNK), b""))
            with _stop_requests() as stop, ui.step(f"reading {collector.source} until a run ends") as step:
                return parse(collector, _live(file.fileno(), collector, stop, step))
    except OSError as error:
        raise UsageError(f"cannot read '{collector.source}': {error.strerror}") from None


def parse(collector: Collector, chunks: Iterator[bytes]) -> list[Run]:
    """The runs in an input that comes in `chunks`."""
    # Kept only while the input may yet turn out to be JSON.
    kept: bytearray | None = bytearray()
    for chunk in chunks:
        collector.feed(chunk)
        if kept is not None:
            kept += chunk
            if collector.records or bytes(kept[:_CHUNK]).lstrip(_BEFORE_JSON)[:1] not in (b"", b"{"):
                kept = None
            elif len(kept) > MAX_JSON_BYTES:
                raise UsageError(f"'{collector.source}' is too large: the limit for JSON is 256 MiB")
    problems = collector.finish()
    if collector.runs:
        return collector.runs
    if kept is None:
        raise UsageError(f"no benchmark results in '{collector.source}': {_why_none(collector, problems)}")
    if not kept.strip(_BEFORE_JSON):
        raise UsageError(f"no benchmark results in '{collector.source}': it is empty")
    return jsonfile.parse(collector.source, bytes(kept))


def _why_none(collector: Collector, problems: list[str]) -> str:
    if collector.error:
        return f"the machine stopped with: {collector.error}"
    if problems:
        return printable(problems[0]) + (f" (and {len(problems) - 1} more)" if problems[1:] else "")
    if collector.records:
        return "Tutti ran, but ended or was cut off before any; was bench= on its command line?"
    return "it is neither a console log with @tutti records nor the JSON of run.py bench"


@contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """Collects Ctrl-C and its like instead of obeying them: a server's run cannot be read a second time."""
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = {number: signal.signal(number, lambda got, _: received.append(got)) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _live(descriptor: int, collector: Collector, stop: list[int], step: ui.Step) -> Iterator[bytes]:
    records, last_record, stopped = 0, time.monotonic(), None
    while True:
        if ready := select.select([descriptor], [], [], 0.1)[0]:
            try:
                chunk = os.read(descriptor, _CHUNK)
            except OSError:
                # A terminal that is unplugged or hung up ends this way.
                return
            if not chunk:
                return
            yield chunk
        now = time.monotonic()
        if collector.records > records:
            records, last_record = collector.records, now
        step.detail = f"{records} records; Ctrl-C reports what has come"
        if stop:
            # What is already on its way is still taken.
            stopped = stopped or now
            if not ready or now - stopped > _LINGER_SECONDS:
                return
        elif collector.at_rest() and now - last_record > _LINGER_SECONDS:
            return
