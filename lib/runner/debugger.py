"""--gdb: attaches GDB to a kernel that waits for it, with symbols at the address where it was loaded."""

import os
import re
import shlex
import shutil
import signal
import socket
from pathlib import Path

from . import process, setup, ui
from .console import Console
from .emulator import Emulator

_USUAL_PORT = 1234
# The kernel says this as soon as it has a console, and spins until TUTTI_DEBUGGER_ATTACHED is set.
_WAITING = re.compile(r"waiting for a debugger; kernel image at (0x[0-9a-f]+)")


def listen() -> socket.socket:
    """A socket for QEMU's GDB server. On loopback only: whoever reaches it owns the guest and more."""
    try:
        return socket.create_server(("127.0.0.1", _USUAL_PORT))
    except OSError:
        return socket.create_server(("127.0.0.1", 0))


def qemu_arguments(server: socket.socket) -> list[str]:
    """Arguments that make QEMU serve GDB there."""
    chardev = f"socket,id=gdb,fd={server.fileno()},server=on,wait=off,nodelay=on"
    return ["-chardev", chardev, "-gdb", "chardev:gdb"]


def debug(
    running: Emulator, console: Console, server: socket.socket, symbols: Path, scratch: Path
) -> int | None:
    """Runs the guest under a debugger; gives QEMU's status, or None if the user left GDB first.

    On a terminal GDB is started here. Elsewhere the command that attaches it is printed.
    """
    status = running.pump(lambda: _waiting(console) is not None)
    if not (waiting := _waiting(console)):
        return status
    # A copy, because a rebuild during the session would replace the original.
    quoted = re.sub(r'(["\\])', r"\\\1", str(shutil.copy(symbols, scratch)))
    script = scratch / "attach.gdb"
    script.write_text(
        f'exec-file "{quoted}"\n'
        f'symbol-file -o {waiting[1]} "{quoted}"\n'
        "with language c -- set $attached = (char *) &TUTTI_DEBUGGER_ATTACHED\n"
        f"target remote 127.0.0.1:{server.getsockname()[1]}\n"
        "set var *$attached = 1\n"
    )
    if not (os.isatty(0) and os.isatty(1)):
        ui.say(f"attach with: {shlex.join(['gdb', '-q', '-x', str(script)])}")
        return running.pump()
    # From here on Ctrl-C is for GDB, which stops the guest with it.
    previous = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        with process.spawn([setup.tool("gdb", "gdb"), "-q", "-x", script], foreground=True) as gdb:
            status = running.pump(lambda: gdb.poll() is not None)
            gdb.wait()
    finally:
        signal.signal(signal.SIGINT, previous)
    return status


def _waiting(console: Console) -> re.Match[str] | None:
    return next(filter(None, map(_WAITING.search, console.lines)), None)
