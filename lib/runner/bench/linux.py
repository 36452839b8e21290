"""Debian's cloud kernel, as the peer: unpacked into target/, and booted with vmbench as its only program."""

import re
import stat
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .. import guest, paths, process, setup, ui
from ..errors import SetupError
from ..machine import Machine, Node
from ..report.model import Run
from . import measure

#: Once this exists it is used as it is, so any other kernel can be put there.
KERNEL = paths.TARGET / "linux" / "vmlinuz"

_PACKAGE = "linux-image-cloud-amd64"
_OPTIONS = (
    "console=ttyS0 quiet panic=-1 no_timer_check",
    # Tutti has no mitigations, migrates no pages and watches for no lockups, so Linux pays for none.
    "mitigations=off numa_balancing=disable nowatchdog tsc=reliable",
    # The default of 65,530 is too few for vm.regions-200k.
    "sysctl.vm.max_map_count=1048576",
)
_END = b'"type":"end"'


def measure_on(machine: Machine, program: Path, names: Sequence[str]) -> Run:
    arguments = list(names)
    if machine.icount_shift is not None:
        # Linux does not finish booting on several counted cores. At one tick an instruction, its timer
        # interrupts are too rare to weigh on the count.
        machine = replace(machine, nodes=(Node(1, machine.memory),), distances=None, icount_shift=0)
        arguments.append("--ticks-per-instruction=1")
    # Linux would take a word with a dot for a module's parameter, were it not behind `--`.
    cmdline = " ".join([*_OPTIONS, "--", *arguments])
    with paths.scratch() as scratch:
        (scratch / "initrd").write_bytes(initramfs(program.read_bytes()))
        boot = ["-kernel", str(kernel()), "-initrd", str(scratch / "initrd"), "-append", cmdline]
        with ui.step(f"measuring Linux on {measure.describe(machine)}"):
            # The end of its first process is a panic to Linux, which resets the machine and so ends QEMU.
            console = guest.capture(machine, boot).console
    if _END not in console:
        ui.write("" if ui.verbose else console[-4000:].decode(errors="replace") + "\n")
        raise SetupError("Linux stopped before the end of its benchmarks")
    return measure.the_run("Linux", console)


def initramfs(init: bytes) -> bytes:
    """A cpio archive that holds only /init. The kernel's built-in one supplies /dev/console."""
    archive = b""
    for name, mode, data in ((b"init\0", stat.S_IFREG | 0o755, init), (b"TRAILER!!!\0", 0, b"")):
        fields = (1, mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name), 0)
        for part in (b"070701" + b"".join(b"%08x" % field for field in fields) + name, data):
            archive += part + bytes(-len(part) % 4)
    return archive


def kernel() -> Path:
    """The kernel's image, fetched the first time."""
    with paths.lock("linux"):
        if not KERNEL.exists():
            KERNEL.parent.mkdir(exist_ok=True)
            with paths.scratch() as scratch, paths.replacing(KERNEL) as partial:
                partial.write_bytes(_fetch(scratch).read_bytes())
    return KERNEL


def _fetch(scratch: Path) -> Path:
    by_hand = SetupError(f"cannot fetch Debian's {_PACKAGE}; copy a Linux kernel's vmlinuz to {KERNEL}")
    if process.ask(["apt-get", "--version"]) is None:
        raise by_hand
    ui.say(f"fetching {_PACKAGE} into target/linux; it is not installed")
    if not _download(scratch):
        # The lists are missing, or name a version that the archive no longer has.
        setup.apt_update()
        if not _download(scratch):
            raise by_hand
    process.run(["dpkg-deb", "--extract", *scratch.glob("*.deb"), scratch / "tree"], "unpacking Linux")
    if not (images := list(scratch.glob("tree/**/vmlinuz*"))):
        raise by_hand
    return images[0]


def _download(scratch: Path) -> bool:
    image = re.search(r"linux-image-\d\S+", process.ask(["apt-cache", "depends", _PACKAGE]) or "")
    return bool(
        image and process.attempt(["apt-get", "download", image[0]], "fetching Linux", cwd=scratch)[0] == 0
    )
