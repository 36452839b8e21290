"""The suites: their tests, their machines, and how each says that a test has passed."""

import re
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import paths, setup
from . import driver, sources

#: An entry of the driver's job.
Test = dict[str, Any]

_MODULES = "os posix mmap threading signal subprocess socket shutil tempfile multiprocessing_fork"
_STRESSOR_CLASSES = ("memory", "vm", "scheduler", "pipe", "filesystem")
#: What the self-tests' own scripts give the programs that need arguments.
_ARGUMENTS = {
    "vm/ksm_tests": ["-M", "-p", "10"],
    "vm/userfaultfd": ["anon", "20", "16"],
    "vm/gup_test": ["-u"],
    "vm/hugepage-mremap": ["huge/file"],
    "vm/hugetlb-madvise": ["huge/file"],
}
_WITH_POOL = (
    "mkdir huge; mount -t hugetlbfs none huge; echo 256 > /proc/sys/vm/nr_hugepages; "
    '"$@"; status=$?; rm -f huge/*; umount huge; echo 0 > /proc/sys/vm/nr_hugepages; exit $status'
)
_POOL_USERS = "hugepage-mmap hugepage-mremap hugepage-shm hugepage-vmemmap hugetlb-madvise map_hugetlb"
#: And what they run some programs under.
_WRAPPERS = {
    "vm/on-fault-limit": ["/usr/sbin/chroot", "--userspec=65534:65534", "/"],
    **{f"vm/{name}": ["sh", "-c", _WITH_POOL, "sh"] for name in _POOL_USERS.split()},
}


@dataclass(frozen=True)
class Suite:
    name: str
    #: Fetches and builds it in a folder, and lists the tests whose names start with one of some prefixes.
    prepare: Callable[[Path, tuple[str, ...]], list[Test]]
    #: The statuses of a test that did not try, and words by which one says so although its status is 0.
    skip_statuses: tuple[int, ...]
    skip_words: str | None = None
    #: Words by which a test says that something failed, whatever its status.
    failure_words: str | None = None
    machine: tuple[str, ...] = ("--cores", "2", "--memory", "1G")
    #: Guests side by side. Many of the POSIX tests only sleep.
    guests: int = 2

    @property
    def folder(self) -> Path:
        return paths.TARGET / "outside" / self.name

    def judge(self, status: int | None, output: str) -> str:
        """The verdict on a test that ended so."""
        if status is None:
            return "timeout"
        if self.failure_words and self.failure_words in output:
            return "failed"
        if status in self.skip_statuses or (status == 0 and self.skip_words and self.skip_words in output):
            return "skipped"
        return "failed" if status else "passed"


def _built(folder: Path, prefixes: tuple[str, ...], seconds: int) -> list[Test]:
    programs = {str(file.relative_to(folder / "bin")): file for file in sorted(folder.glob("bin/*/*"))}
    return [
        {
            "name": name,
            "seconds": seconds,
            "command": [*_WRAPPERS.get(name, []), str(file), *_ARGUMENTS.get(name, [])],
        }
        for name, file in programs.items()
        if name.startswith(prefixes)
    ]


def _posix(folder: Path, prefixes: tuple[str, ...]) -> list[Test]:
    sources.posix(folder, prefixes)
    return _built(folder, prefixes, 60)


def _selftests(folder: Path, prefixes: tuple[str, ...]) -> list[Test]:
    sources.selftests(folder, prefixes)
    # The test of migration takes three minutes.
    return _built(folder, prefixes, 240)


def _stressors(folder: Path, prefixes: tuple[str, ...]) -> list[Test]:
    program, names = str(setup.tool("stress-ng", "stress-ng")), set()
    for kind in _STRESSOR_CLASSES:
        # This only lists them.
        listing = subprocess.run([program, "--class", f"{kind}?"], capture_output=True, text=True, timeout=60)
        names.update(re.findall(r"stressors: (.*)", listing.stdout + listing.stderr)[0].split())
    return [
        {"name": name, "seconds": 90, "command": [program, f"--{name}", "2", "--timeout", "2", "--verify"]}
        for name in sorted(names)
        if name.startswith(prefixes)
    ]


def _cpython(folder: Path, prefixes: tuple[str, ...]) -> list[Test]:
    setup.file([Path("/usr/lib/python3.11/test/test_os.py")], "libpython3.11-testsuite")
    modules = [f"test_{name}" for name in _MODULES.split()]
    return [
        {"module": f"test.{module}", "prefixes": prefixes, "seconds": 180}
        for module in modules
        if any(module.startswith(prefix) or prefix.startswith(f"{module}.") for prefix in prefixes)
    ]


_TWO_NODES = ("--nodes", "2", "--cores", "2", "--memory", "2G")
#: With fewer, the test of migration skips itself.
_THREE_CORES = ("--nodes", "2", "--cores", "3", "--memory", "2G")

SUITES = (
    Suite("posix", _posix, skip_statuses=(4, 5), guests=4),
    Suite("selftests", _selftests, skip_statuses=(4,), skip_words="Totals: pass:0 ", machine=_THREE_CORES),
    Suite(
        "stress-ng",
        _stressors,
        skip_statuses=(3, 4),
        skip_words="skipp",
        failure_words="stress-ng: fail:",
        machine=_TWO_NODES,
    ),
    Suite("cpython", _cpython, skip_statuses=(driver.SKIPPED,)),
)
