"""Runs suites on both kernels, and sets the results side by side."""

import json
import threading
from dataclasses import asdict
from multiprocessing.pool import ThreadPool
from pathlib import Path

from .. import paths, setup, ui
from ..errors import UsageError, suggest
from ..linux import kernel as linux
from ..testing.tally import Tally
from . import exclusions, guests
from .guests import Result
from .suites import SUITES, Suite, Test

#: Of the tests that Linux passes and that count, Tutti has to pass this share.
_REQUIRED_PERCENT = 95


def run(wanted: str) -> int:
    """`wanted` is empty, SUITE, or SUITE/PREFIX,PREFIX… for the tests whose names start so."""
    name, _, listed = wanted.partition("/")
    prefixes = tuple(listed.split(","))
    if not (chosen := [suite for suite in SUITES if name in ("", suite.name)]):
        names = [suite.name for suite in SUITES]
        raise UsageError(
            f"there is no outside suite '{name}'{suggest(name, names)}; there are {', '.join(names)}"
        )
    setup.file([Path("/usr/bin/python3")], "python3")
    guests.build()
    tally, is_good = Tally(), True
    for suite in chosen:
        with paths.lock(f"outside-{suite.name}"):
            suite.folder.mkdir(parents=True, exist_ok=True)
            tests = suite.prepare(suite.folder, prefixes)
            theirs, _ = _measure(
                suite, "linux", tests, suite.folder / f"linux-{linux.version(linux.image())}.jsonl"
            )
            theirs = {name: result for name, result in theirs.items() if name.startswith(prefixes)}
            if not theirs:
                raise UsageError(f"no test of {suite.name} starts with '{listed}'")
            (suite.folder / "tutti.jsonl").unlink(missing_ok=True)
            ours, faults = _measure(suite, "tutti", tests, suite.folder / "tutti.jsonl")
        is_good &= compare(suite.name, ours, theirs, faults, tally)
        print(f"What each test printed is in {suite.folder}\n")
    print(tally)
    return 0 if is_good else 1


def _measure(suite: Suite, kernel: str, tests: list[Test], file: Path) -> tuple[dict[str, Result], list[str]]:
    """Runs the tests that `file` has no result for, and adds each to it as it ends."""
    lines = file.read_text().splitlines(keepends=True) if file.exists() else []
    # A run that was killed may have left half a line.
    lines = [line for line in lines if line.endswith("\n")]
    file.write_text("".join(lines))
    results = {result.name: result for result in (Result(**json.loads(line)) for line in lines)}
    pending = [test for test in tests if "module" in test or test["name"] not in results]
    shares = [share for first in range(suite.guests) if (share := pending[first :: suite.guests])]
    lock = threading.Lock()
    with open(file, "a") as store, ui.step(f"running {suite.name} on {kernel}") as step:

        def take(result: Result) -> None:
            with lock:
                results[result.name] = result
                print(json.dumps(asdict(result)), file=store, flush=True)
                step.detail = f"{len(results)} done"

        jobs = [(share, set(results)) for share in shares]
        # Unlike an executor, this does not wait for its threads after Ctrl-C.
        with ThreadPool(suite.guests) as pool:
            faults = pool.map(lambda job: guests.run(suite, kernel, job[0], job[1], take), jobs)
            return results, [fault for some in faults for fault in some]


def compare(
    suite: str, ours: dict[str, Result], theirs: dict[str, Result], faults: list[str], tally: Tally
) -> bool:
    """Prints where the kernels differ, and the two figures. Says whether Tutti did well enough."""
    verdicts = {name: ours[name].verdict if name in ours else "missing" for name in theirs}
    width = max(map(len, [suite, *theirs]))
    print(f"{suite:{width}}  Tutti    Linux")
    for name in sorted(theirs):
        if verdicts[name] != theirs[name].verdict:
            why = exclusions.reason(suite, name)
            note = f"not counted: {why}" if why else ""
            print(f"{name:{width}}  {verdicts[name]:8} {theirs[name].verdict:8} {note}".rstrip())
    possible = [name for name in theirs if theirs[name].verdict == "passed"]
    counted = [name for name in possible if not exclusions.reason(suite, name)]
    print(f"{suite}: Linux passes {len(possible)} of {len(theirs)} tests")
    for title, names in (("all of those", possible), ("those that count", counted)):
        passed = sum(verdicts[name] == "passed" for name in names)
        print(f"  of {title}, Tutti passes {passed} of {len(names)}: {100 * passed / (len(names) or 1):.1f}%")
    crashes = [result for result in ours.values() if result.verdict == "crash"]
    for result in crashes:
        print(f"Tutti panicked or hung in {result.name}:\n{result.output}")
    for fault in faults:
        print(f"Tutti did not end cleanly after the last test:\n{fault}")
    tally.passed += passed
    tally.failed += len(counted) - passed
    tally.skipped += len(theirs) - len(counted)
    return 100 * passed >= _REQUIRED_PERCENT * len(counted) and not crashes and not faults
