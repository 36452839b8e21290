"""Boots a guest and says how it ended."""

import functools
import os
import select
import signal
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from . import backtrace, debugger, emulator, images, paths, qemu, ui
from .console import Console, Record
from .errors import GuestTimeout, KernelError, RunnerError, SetupError, UsageError
from .host import forward, terminal
from .host.channel import Channel
from .host.delivery import Delivery
from .host.links import Links
from .machine import Machine
from .payload import Payload
from .rescue import rescuing

# QEMU exits with twice the byte written to its exit port, plus one.
_FINISHED, _PANICKED, _WRONG_USAGE = 33, 35, 37
# What firmware says, before it waits for ever, when it could not start the loader or itself crashed.
_FIRMWARE_GAVE_UP = ("No bootable", "UEFI Interactive Shell", "!!!! X64 Exception")


@dataclass(frozen=True)
class Outcome:
    """A run that the kernel saw through to its end."""

    status: int
    #: Empty if it was passed on instead.
    stdout: bytes
    log: str
    records: list[Record]
    summary: Record


class Failed(KernelError):
    """A kernel that failed, with the summary that it could still give."""

    def __init__(self, message: str, summary: Record | None) -> None:
        super().__init__(message)
        self.summary = summary


class Reset(KernelError):
    """A kernel that restarted the machine, and so ended QEMU."""


class _Debugging(NamedTuple):
    server: socket.socket
    symbols: Path
    scratch: Path


def boot(
    machine: Machine, payload: Payload, echo: bool = True, show_records: bool = False, gdb: bool = False
) -> Outcome:
    """Boots Tutti, showing its log. With `echo`, the program's standard output goes to ours."""
    words = [payload.cmdline, "runner=1", *(["wait-for-debugger=1"] if gdb else [])]
    if machine.icount_shift is not None:
        words.append(f"ticks-per-instruction={1 << machine.icount_shift}")
    console = Console(functools.partial(backtrace.annotate, payload.symbols), show_records)
    with paths.scratch() as scratch, ExitStack() as stack:
        arguments = _medium(machine, replace(payload, cmdline=" ".join(words)), scratch)
        if not gdb:
            return watch(machine, arguments, payload.links, console, echo)
        server = stack.enter_context(debugger.listen())
        return watch(
            machine, arguments, payload.links, console, echo, _Debugging(server, payload.symbols, scratch)
        )


def watch(
    machine: Machine,
    arguments: Sequence[str],
    links: Links,
    console: Console,
    echo: bool,
    debugging: _Debugging | None = None,
    audited: bool = True,
) -> Outcome:
    """Boots what QEMU's `arguments` say, to its end. Only an `audited` kernel has to vouch for its memory."""
    stdout, messages = bytearray(), bytearray()
    deadline = None if machine.timeout is None else time.monotonic() + machine.timeout
    with ExitStack() as stack:
        delivery = stack.enter_context(closing(Delivery(links.output))) if links.output else None
        output = functools.partial(_pass_on, 1, deadline) if echo else stdout.extend
        channel = Channel(output, functools.partial(_pass_on, 2, deadline), links.stdin, delivery)
        if links.terminal:
            stack.enter_context(terminal.lent())
            stack.enter_context(emulator.following_window(channel))
        running = stack.enter_context(
            emulator.start(
                machine,
                [
                    *arguments,
                    *links.qemu_arguments(),
                    *(debugger.qemu_arguments(debugging.server) if debugging else []),
                ],
                console=console.feed,
                channel=channel,
                messages=(lambda data: ui.write(data.decode(errors="replace")))
                if ui.verbose
                else messages.extend,
                sockets=[debugging.server] if debugging else [],
            )
        )
        try:
            with rescuing(running, channel, delivery) if delivery and not debugging else nullcontext():
                status = running.pump(lambda: bool(console.lines) or _firmware_gave_up(console))
                if status is None and console.lines:
                    forward.allow_crowds(running.child.pid, links.forwards)
                    status = debugger.debug(running, console, *debugging) if debugging else running.pump()
            console.finish()
            summary = _judge(status, console, messages.decode(errors="replace"), debugging is not None)
            if audited and (not summary.get("replicas_agree") or summary.get("leaked_frames")):
                raise Failed("the kernel failed its audit", summary)
            console.show_held_back()
        except RunnerError as error:
            console.finish()
            if not isinstance(error, UsageError):
                console.show_held_back()
            raise
    if delivery and delivery.failures:
        for failure in delivery.failures[:-1]:
            ui.say(f"--output: {failure}")
        raise SetupError(f"--output: {delivery.failures[-1]}")
    return Outcome(
        summary["exit_status"], bytes(stdout), "\n".join(console.lines) + "\n", console.records, summary
    )


def _medium(machine: Machine, payload: Payload, scratch: Path) -> list[str]:
    """Writes the same image that a server would boot, and gives the arguments that boot it."""
    # The firmware holds the file that it read and the program that it made of it at the same time.
    size = sum(file.stat().st_size for file in (payload.kernel, *payload.programs.values()))
    if 2 * size > machine.memory:
        raise UsageError(
            f"too little memory to load programs of {size >> 20} MiB; give --memory six times that"
        )
    if machine.firmware == "bios":
        images.write("iso", payload, scratch / "tutti.iso")
        return ["-drive", f"file={qemu.escape(scratch / 'tutti.iso')},format=raw,media=cdrom", "-boot", "d"]
    images.write("efi", payload, scratch / "tutti.efi")
    return [*qemu.uefi(machine, scratch), "-kernel", str(scratch / "tutti.efi")]


def _pass_on(descriptor: int, deadline: float | None, data: bytes) -> None:
    """Writes to one of our own streams. A reader that stalls holds the guest up, but not past its timeout."""
    rest = memoryview(data)
    while rest:
        patience = None if deadline is None else max(deadline - time.monotonic(), 0)
        if not select.select([], [descriptor], [], patience)[1]:
            raise GuestTimeout("timed out while waiting for the program's output to be read")
        rest = rest[os.write(descriptor, rest[: select.PIPE_BUF]) :]


def _firmware_gave_up(console: Console) -> bool:
    return any(words in line for line in console.chatter for words in _FIRMWARE_GAVE_UP)


def _judge(status: int | None, console: Console, messages: str, debugged: bool) -> Record:
    """The summary of a run that ended well. QEMU's own status of 0 is never such an end."""
    summary = next((each for each in reversed(console.records) if each.get("type") == "summary"), None)
    if status == _WRONG_USAGE:
        raise UsageError(console.error or "the kernel refused its command line")
    if status == _PANICKED:
        what = "failed its audit, or could not read all of /out" if summary else "panicked"
        raise Failed(f"the kernel {what}", summary)
    if status == _FINISHED:
        if summary is None or summary.get("exit_status") not in range(256):
            raise KernelError("the kernel stopped without a readable summary")
        return summary
    if debugged and console.lines and not status:
        raise SetupError("the guest was reset, or ended from the debugger, before it finished")
    if status is None:
        raise SetupError("the firmware could not start the loader; the machine may have too little memory")
    if "Could not set up host forwarding" in messages:
        raise UsageError("--forward: a port is in use: " + messages.rpartition("rule")[2].strip())
    ui.write(messages)
    if status < 0 or "terminating on signal" in messages:
        raise SetupError("QEMU was killed" + (f" ({signal.strsignal(-status)})" if status < 0 else ""))
    if status > 0:
        raise SetupError(f"QEMU failed with status {status}")
    if not console.lines:
        raise SetupError("QEMU ended before the loader started")
    raise Reset("the machine reset itself: a triple fault")
