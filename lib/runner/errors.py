"""Exit statuses, and the errors that end run.py with one line and no traceback."""

import difflib
from collections.abc import Iterable

USAGE = 2
KERNEL_FAILED = 123
TIMED_OUT = 124
SETUP_FAILED = 125


class RunnerError(Exception):
    """A failure that the user is told about in one line."""

    status = SETUP_FAILED


class UsageError(RunnerError):
    """Wrong usage or an unreadable input."""

    status = USAGE


class KernelError(RunnerError):
    """The kernel panicked, triple-faulted or failed its audit."""

    status = KERNEL_FAILED


class GuestTimeout(RunnerError):
    """The guest did not finish in time."""

    status = TIMED_OUT


class SetupError(RunnerError):
    """Set-up, a build or QEMU failed."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest choice, or nothing if there is none."""
    nearest = difflib.get_close_matches(word, list(choices), n=1, cutoff=0)
    return f"; the nearest is '{nearest[0]}'" if nearest else ""
