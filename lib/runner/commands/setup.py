"""`./run.py setup`: installs ahead of time what other commands would install when they need it."""

import argparse

from .. import machine, paths, qemu, qemu10, toolchain, ui


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "what",
        nargs="?",
        choices=("tools", "qemu10"),
        default="tools",
        help="Rust, QEMU and OVMF (the default); or QEMU 10, which emulates x2APIC, unpacked into target/",
    )


def run(args: argparse.Namespace) -> int:
    if args.what == "qemu10":
        print(qemu10.unpack())
        return 0
    qemu.check(machine.Machine(machine.even(1)))
    for triple in () if paths.PREBUILT.is_dir() else (toolchain.NONE, toolchain.UEFI):
        toolchain.bare_metal(triple)
    ui.say("everything is set up")
    return 0
