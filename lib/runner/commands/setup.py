"""`./run.py setup`: installs ahead of time what other commands would install when they need it."""

import argparse
import shutil

from .. import apt, machine, paths, process, qemu, qemu10, setup, toolchain, ui
from ..bench.apps import files

#: The programs that the tests run in the guest, and their packages.
_EVERYDAY = {
    "numactl": "numactl",
    "lstopo-no-graphics": "hwloc-nox",
    "ps": "procps",
    "script": "bsdutils",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "what",
        nargs="?",
        choices=("tools", "tests", "qemu10"),
        default="tools",
        help="tools (the default): Rust, QEMU and OVMF; tests: also gdb, servers and everyday programs, "
        "without which some tests are skipped; qemu10: a QEMU that emulates x2APIC, unpacked "
        "into target/",
    )


def run(args: argparse.Namespace) -> int:
    if args.what == "qemu10":
        print(qemu10.unpack())
        return 0
    qemu.check(machine.Machine(machine.even(1)))
    for triple in () if paths.PREBUILT.is_dir() else (toolchain.NONE, toolchain.UEFI):
        toolchain.bare_metal(triple)
    if args.what == "tests":
        setup.tool("gdb", "gdb")
        setup.tool("git", "git")
        files.tools(list(files.TOOLS))
        for name, package in _EVERYDAY.items():
            setup.tool(name, package)
        _static_busybox()
    ui.say("everything is set up")
    return 0


def _static_busybox() -> None:
    """The dynamic busybox has the same path. Where that is installed, the static one goes into target/."""
    unpacked = paths.TARGET / "busybox"
    status = process.ask(["dpkg-query", "-Wf", "${db:Status-Status}", "busybox-static"])
    if status == "installed" or unpacked.exists():
        return
    try:
        setup.apt_install("a static busybox", "busybox-static")
    except apt.Conflict:
        ui.say("leaving the system's packages as they are, and unpacking it as target/busybox instead")
        with paths.scratch() as tree, paths.replacing(unpacked) as partial:
            apt.unpack(tree, "busybox-static")
            shutil.copy(next(tree.glob("**/bin/busybox")), partial)
