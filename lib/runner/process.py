"""Child processes that never outlive run.py."""

import ctypes
import os
import signal
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from . import ui
from .errors import SetupError

Command = Sequence[str | os.PathLike[str]]

_PR_SET_PDEATHSIG = 1


@contextmanager
def spawn(command: Command, *, foreground: bool = False, **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Starts a child, with `subprocess.Popen`'s options, and ends it and its children on the way out.

    Only a `foreground` child may use the terminal; it then gets Ctrl-C too.
    """
    ui.show_command(command)
    parent, prctl = os.getpid(), ctypes.CDLL(None).prctl

    def tie_to_parent() -> None:
        # No handler of ours runs on SIGKILL, so Linux has to do the cleaning up.
        prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)

    if not foreground:
        options = {"stdin": subprocess.DEVNULL, "start_new_session": True, **options}
    try:
        child = subprocess.Popen(command, preexec_fn=tie_to_parent, **options)
    except OSError as error:
        raise SetupError(f"cannot run '{os.fspath(command[0])}': {error.strerror}") from None
    with child:
        try:
            yield child
        finally:
            if child.poll() is None:
                with suppress(ProcessLookupError, PermissionError):
                    (os.kill if foreground else os.killpg)(child.pid, signal.SIGKILL)
                child.wait()


def attempt(
    command: Command, title: str, *, env: Mapping[str, str] | None = None, cwd: Path | None = None
) -> tuple[int, str]:
    """Runs a step with progress shown under `title`; gives its status and all that it printed."""
    lines = []
    with (
        spawn(command, env=env, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as child,
        ui.step(title) as step,
    ):
        for raw in child.stdout or ():
            line = raw.decode(errors="replace")
            lines.append(line)
            step.detail = line.strip()[:80]
            if ui.verbose:
                ui.write(line)
        return child.wait(), "".join(lines)


def run(
    command: Command, title: str, *, env: Mapping[str, str] | None = None, cwd: Path | None = None
) -> str:
    """Like `attempt`, for a step that has to work: its output is shown only if it does not."""
    status, output = attempt(command, title, env=env, cwd=cwd)
    if status != 0:
        if not ui.verbose:
            ui.write(output)
        raise SetupError(f"{title} failed")
    return output


def interact(command: Command, *, env: Mapping[str, str] | None = None, cwd: Path | None = None) -> int:
    """Runs a command on our own standard streams and gives its status as a shell would."""
    with spawn(command, foreground=True, env=env, cwd=cwd) as child:
        status = child.wait()
    return status if status >= 0 else 128 - status


def ask(command: Command, *, cwd: Path | None = None) -> str | None:
    """The standard output of a quick question to a tool, or None if it is absent or fails."""
    try:
        done = subprocess.run(command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return os.fsdecode(done.stdout).rstrip("\n") if done.returncode == 0 else None
