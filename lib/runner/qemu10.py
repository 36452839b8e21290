"""Unpacks Debian 13's QEMU 10 into target/, without installing it. QEMU 7 cannot emulate x2APIC."""

import shutil
from pathlib import Path

from . import paths, process, setup
from .errors import SetupError

_FOLDER = paths.TARGET / "qemu10"
# It needs a newer libc than the host may have, so it runs through its own tree's dynamic linker.
_WRAPPER = """#!/bin/sh
usr=$(dirname "$(readlink -f "$0")")/../usr
lib=$usr/lib/x86_64-linux-gnu
export QEMU_MODULE_DIR="$lib/qemu"
exec "$lib/ld-linux-x86-64.so.2" --library-path "$lib" "$usr/bin/qemu-system-x86_64" \\
    -L "$usr/share/qemu" -L "$usr/share/seabios" "$@"
"""


def unpack() -> Path:
    """Gives the program to pass to --qemu."""
    wrapper = _FOLDER / "bin/qemu-system-x86_64"
    with paths.lock("qemu10"):
        if wrapper.exists():
            return wrapper
        mmdebstrap = setup.tool("mmdebstrap", "mmdebstrap", "debian-archive-keyring")
        shutil.rmtree(_FOLDER, ignore_errors=True)
        # apt cannot work in a folder with a quote in its name, which the checkout's may have.
        with paths.scratch() as scratch:
            scratch.chmod(0o755)
            tree = scratch / "tree"
            options = ["--variant=extract", "--include=qemu-system-x86,ovmf"]
            process.run(
                [mmdebstrap, *options, "trixie", tree, _mirror()], "unpacking QEMU 10 into target/qemu10"
            )
            _FOLDER.mkdir()
            shutil.move(tree / "usr", _FOLDER / "usr")
        # Where `qemu.ovmf` looks for a QEMU's own firmware.
        (_FOLDER / "share").symlink_to("usr/share")
        wrapper.parent.mkdir()
        with paths.replacing(wrapper) as partial:
            partial.write_text(_WRAPPER)
            partial.chmod(0o755)
    return wrapper


def _mirror() -> str:
    """The Debian mirror that apt uses here."""
    question = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    if not process.ask(question):
        setup.apt_update()
    if not (mirrors := process.ask(question)):
        raise SetupError("apt knows no Debian mirror; install QEMU 10 or later, and pass it with --qemu")
    return mirrors.split()[0]
