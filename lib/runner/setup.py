"""Finds what run.py needs on this machine, and installs what is missing."""

import importlib
import os
import re
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

from . import paths, process, ui
from .errors import SetupError

VENV = paths.TARGET / "venv"

_APT_ENV = {"DEBIAN_FRONTEND": "noninteractive"}
# Another run, or the system's own updates, may be using dpkg.
_APT_WAIT = ("-o", "DPkg::Lock::Timeout=300")


def tool(name: str, *packages: str) -> Path:
    """The program `name`, which Debian has in `packages`."""
    if not (found := _which(name)):
        apt_install(name, *packages)
    if not (found := found or _which(name)):
        raise SetupError(f"{name} is still missing after installing {' '.join(packages)}")
    return Path(found)


def file(candidates: list[Path], *packages: str) -> Path:
    """The first of `candidates` that exists; Debian has one of them in `packages`."""
    if not any(path.exists() for path in candidates):
        apt_install(candidates[0].name, *packages)
    for path in candidates:
        if path.exists():
            return path
    raise SetupError(f"{candidates[0]} is still missing after installing {' '.join(packages)}")


def apt_install(purpose: str, *packages: str) -> None:
    """Installs Debian packages because `purpose` is missing, or says how the user can."""
    names = " ".join(packages)
    if not _which("apt-get"):
        raise SetupError(
            f"{purpose} is missing; install your system's equivalent of: apt-get install {names}"
        )
    install = ["apt-get", "install", "-y", "--no-install-recommends", *packages]
    sudo = "" if os.geteuid() == 0 else "sudo "
    by_hand = SetupError(f"{purpose} is missing; run: {sudo}apt-get update && {sudo}{shlex.join(install)}")
    if not ui.confirm(f"{purpose} is missing; install {names} with apt-get?"):
        raise by_hand
    ui.say(f"{purpose} is missing: installing {names}")
    with paths.lock("apt"):
        apt_update()
        # Such as Debian's older Rust, or a qemu-utils from backports: nobody should find that out later.
        plan = process.ask([*install, "--simulate"]) or ""
        if removed := " ".join(re.findall(r"^Remv (\S+)", plan, re.MULTILINE)):
            ui.say(f"apt-get has to remove what conflicts with that: {removed}")
            if not ui.confirm("go on?"):
                raise by_hand
        if not _as_root([*install, *_APT_WAIT], "running apt-get"):
            raise by_hand


def apt_update() -> None:
    """Refreshes apt's lists if we may. Failure is left for the install that follows to report."""
    _as_root(["apt-get", "update", *_APT_WAIT], "updating the package lists")


def _as_root(command: list[str], title: str) -> bool:
    if os.geteuid() == 0:
        status, output = process.attempt(command, title, env={**os.environ, **_APT_ENV})
        if status != 0 and not ui.verbose:
            ui.write(output)
        return status == 0
    if not _which("sudo"):
        return False
    # sudo may ask for a password only where someone can type it.
    sudo = ["sudo"] if os.isatty(0) else ["sudo", "-n"]
    with process.spawn([*sudo, *command], foreground=True, stdout=2) as child:
        return child.wait() == 0


def _which(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")


def venv(*requirements: str) -> Path:
    """Has pip's `requirements` installed in target/venv, and gives that environment's python."""
    python, record = VENV / "bin" / "python", VENV / "tutti-installed.txt"
    # Compiled packages suit one version of Python only, and `use_venv` imports them into this one.
    made_by = f"python {sys.version_info.major}.{sys.version_info.minor}"
    with paths.lock("venv"):
        present = record.read_text().splitlines() if record.exists() and python.exists() else []
        missing = [name for name in requirements if name not in present or made_by not in present]
        if not missing:
            return python
        names = " ".join(missing)
        if not ui.confirm(f"install {names} into {VENV}?"):
            commands = [
                [sys.executable, "-m", "venv", str(VENV)],
                [str(python), "-m", "pip", "install", *missing],
            ]
            raise SetupError(f"{names} is missing; run: {' && '.join(map(shlex.join, commands))}")
        ui.say(f"installing {names} into target/venv")
        if made_by not in present:
            if process.ask([sys.executable, "-c", "import ensurepip"]) is None:
                apt_install("Python's venv module", "python3-venv")
            process.run([sys.executable, "-m", "venv", "--clear", VENV], "making target/venv")
            present = [made_by]
        process.run([python, "-m", "pip", "install", *missing], "running pip")
        record.write_text("\n".join(present + missing))
    return python


def use_venv(*requirements: str) -> None:
    """Like `venv`, and then lets this process import the packages."""
    venv(*requirements)
    packages = sysconfig.get_path("purelib", "posix_prefix", {"base": str(VENV), "platbase": str(VENV)})
    if packages not in sys.path:
        sys.path.insert(1, packages)
        importlib.invalidate_caches()
