"""The host's files that each workload needs."""

import os
from collections.abc import Sequence

from ... import paths, process, setup
from ...errors import SetupError

#: For each workload, its programs with their Debian packages.
TOOLS: dict[str, dict[str, tuple[str, ...]]] = {
    "apps.redis": {"redis-server": ("redis-server",), "redis-benchmark": ("redis-tools",)},
    "apps.memcached": {"memcached": ("memcached",)},
    "apps.sqlite": {"sqlite3": ("sqlite3",)},
    "apps.build": {"make": ("make",), "gcc": ("gcc", "libc6-dev"), "as": ("binutils",), "ld": ("binutils",)},
    "apps.openmp": {},
}
# memcached and SQLite look their user up.
_SETTINGS = ("/etc/passwd", "/etc/nsswitch.conf")
_COMPILER_PARTS = ("cc1", "collect2", "lto-wrapper", "liblto_plugin.so")


def tools(names: Sequence[str]) -> dict[str, str]:
    """The path of each program of those workloads. What is missing is installed."""
    return {tool: str(setup.tool(tool, *TOOLS[name][tool])) for name in names for tool in TOOLS[name]}


def needed(names: Sequence[str]) -> list[str]:
    """The paths of all but the programs' libraries."""
    found = tools(names)
    return [*_SETTINGS, *found.values(), *(_compiler_files(found["gcc"]) if "gcc" in found else ())]


def _compiler_files(gcc: str) -> list[str]:
    """What gcc runs and reads to build a program that includes <stdio.h>."""
    with paths.scratch() as scratch:
        (scratch / "a.c").write_text("#include <stdio.h>\nint main(void) {}\n")
        questions = [["-M", "a.c"], ["-Wl,--trace", "a.c"]]
        questions += [[f"-print-file-name={part}"] for part in _COMPILER_PARTS]
        answers = [process.ask([gcc, *words], cwd=scratch) for words in questions]
    if None in answers:
        raise SetupError(f"{gcc} cannot build a program here; install gcc and libc6-dev")
    words = " ".join(filter(None, answers)).split()
    return [word for word in words if os.path.isabs(word) and os.path.isfile(word)]
