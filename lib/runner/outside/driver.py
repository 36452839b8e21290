"""Runs in a guest: each test of a job in a process of its own, with a line of JSON before it and after.

The job is a file that has `tests`, each its `seconds` and either a `name` and a `command`, or a `module` of
unit tests and the `prefixes` of those to run; and `done`, the names to leave out.
"""

import json
import os
import select
import signal
import sys
import tempfile
import unittest
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

#: The status by which a unit test's process says that it was skipped, as Linux's self-tests do.
SKIPPED = 4
_KEPT_BYTES = 4000


def main() -> None:
    with open(sys.argv[1]) as file:
        job = json.load(file)
    done = set(job["done"])
    for test in job["tests"]:
        for name, action in _cases(test):
            if name not in done:
                _tell({"start": name, "seconds": test["seconds"]})
                _tell({"end": name, **_isolate(action, test["seconds"])})
    _tell({"finished": True})


def _tell(message: dict[str, Any]) -> None:
    print(json.dumps(message), flush=True)


def _cases(test: dict[str, Any]) -> Iterator[tuple[str, Callable[[], int]]]:
    if "command" in test:
        yield test["name"], partial(_execute, test["command"])
        return
    for case in _flatten(unittest.defaultTestLoader.loadTestsFromName(test["module"])):
        name = case.id().removeprefix("test.")
        if name.startswith(tuple(test["prefixes"])):
            yield name, partial(_run_case, case)


def _flatten(tests: unittest.TestSuite | unittest.TestCase) -> Iterator[unittest.TestCase]:
    if isinstance(tests, unittest.TestCase):
        yield tests
        return
    for test in tests:
        yield from _flatten(test)


def _execute(command: list[str]) -> int:
    # Python ignores these, and a program would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execvp(command[0], command)


def _run_case(case: unittest.TestCase) -> int:
    result = unittest.TextTestRunner().run(unittest.TestSuite([case]))
    if not result.wasSuccessful():
        return 1
    return SKIPPED if result.skipped else 0


def _isolate(action: Callable[[], int], seconds: int) -> dict[str, Any]:
    """Runs `action` in a session and a folder of its own. The status is null if time ran out."""
    with tempfile.TemporaryFile() as log, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        if (child := os.fork()) == 0:
            try:
                os.setsid()
                os.chmod(folder, 0o777)
                os.chdir(folder)
                os.dup2(log.fileno(), 1)
                os.dup2(log.fileno(), 2)
                os._exit(action())
            finally:
                os._exit(127)
        handle = os.pidfd_open(child)
        has_ended = select.select([handle], [], [], seconds)[0]
        os.close(handle)
        # It may not have its group yet.
        os.kill(child, signal.SIGKILL)
        with suppress(ProcessLookupError):
            os.killpg(child, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        log.seek(max(0, log.seek(0, os.SEEK_END) - _KEPT_BYTES))
        return {"status": status if has_ended else None, "output": log.read().decode(errors="replace")}


if __name__ == "__main__":
    main()
