"""./run.py image: writes something that a real server boots."""

import argparse
import os
import subprocess
from pathlib import Path

from .. import build, paths, payload, ui
from ..errors import UsageError
from .formats import CHECK_CMDLINE, FORMATS, write

_NEXT_STEP = {
    "efi": "serve it by PXE or HTTP boot, or start it from the firmware's boot menu",
    "usb": "copy it to a whole USB stick with dd, and boot that in UEFI mode",
    "iso": "attach it as a CD, and boot that in UEFI or BIOS mode",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = "efi: one file for PXE, HTTP boot or a boot menu; usb: a GPT disk; iso: a CD for UEFI and BIOS"
    parser.add_argument("--format", choices=FORMATS, required=True, help=kinds)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the file to write")
    payload.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    _check_output(args.output, [args.exec, *args.add])
    _check_cmdline(" ".join(args.cmd))
    write(args.format, payload.from_arguments(args, everything=True), args.output)
    ui.say(f"wrote '{args.output}' ({args.output.stat().st_size / 2**20:.1f} MiB): {_NEXT_STEP[args.format]}")
    return 0


def _check_output(output: Path, programs: list[str | None]) -> None:
    paths.check_output(output)
    if not output.exists():
        return
    # An image is renamed into place, which would replace a device or a pipe rather than write to it.
    if not output.is_file():
        raise UsageError(f"will not write '{output}': it is not a regular file")
    if any(program and os.path.exists(program) and output.samefile(program) for program in programs):
        raise UsageError(f"will not write '{output}': it is a program that goes into the image")


def _check_cmdline(text: str) -> None:
    """Asks the kernel's own parser, since a server takes minutes to boot as far as its complaint."""
    words = text.split()
    if "runner=1" in words:
        raise UsageError("--cmd: runner=1 is for QEMU; on a server it would write to unknown I/O ports")
    if words:
        checked = subprocess.run([build.binary(CHECK_CMDLINE), *words], capture_output=True)
        if checked.returncode != 0:
            raise UsageError(f"--cmd: {checked.stderr.decode(errors='replace').strip()}")
