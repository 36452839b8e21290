"""Builds the kernel, the loaders and programs, each only when a run needs it and its sources changed."""

import functools
import hashlib
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import paths, process, setup, toolchain
from .errors import SetupError


@dataclass(frozen=True)
class Target:
    """A way of compiling. Each has a folder of its own in target/, so none undoes another's work."""

    name: str
    triple: str


BARE = Target("none", toolchain.NONE)
UEFI = Target("uefi", toolchain.UEFI)
#: Programs that run on both Tutti and Linux.
STATIC = Target("static", toolchain.LINUX)
#: Tools and benchmarks that run on the host.
HOST = Target("host", toolchain.LINUX)
#: A shared library, which QEMU loads.
PLUGIN = Target("plugin", toolchain.LINUX)


@dataclass(frozen=True)
class Binary:
    """One binary of a package in the workspace, built with the release profile."""

    package: str
    name: str
    target: Target
    features: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return "+".join([self.name, *self.features])

    def selection(self) -> list[str]:
        """The arguments that make cargo work on its package, with its features."""
        return [f"--package={self.package}", f"--features={','.join(self.features)}"]


KERNEL = Binary("tutti-kernel", "tutti-kernel", BARE)
POISONED_KERNEL = Binary("tutti-kernel", "tutti-kernel", BARE, ("poison",))


def kernel(poison: bool = False) -> Path:
    """The kernel's ELF file, with its debugging information."""
    return binary(POISONED_KERNEL if poison else KERNEL)


def stripped_kernel(poison: bool = False) -> Path:
    """The same as it goes into a boot archive."""
    full = kernel(poison)

    def strip(output: Path) -> None:
        process.run([setup.tool("strip", "binutils"), "-o", output, full], "stripping the kernel")

    return _artifact(f"{full.name}.stripped", strip)


def binary(wanted: Binary) -> Path:
    """Builds `wanted` if need be. The file that it gives is replaced whole, never written in place."""
    filename = wanted.name + (".efi" if wanted.target == UEFI else "")

    def compile_to(output: Path) -> None:
        toolchain.prepare_for(wanted.package)
        command, env = cargo("build", wanted.target)
        what = "--lib" if wanted.target == PLUGIN else f"--bin={wanted.name}"
        command += ["--release", *wanted.selection(), what]
        # Builds with other features put their binary at the same place.
        with paths.lock(f"cargo-{wanted.target.name}"):
            process.run(command, f"building {wanted.name}", env=env, cwd=paths.ROOT)
            shutil.copy(Path(env["CARGO_TARGET_DIR"], wanted.target.triple, "release", filename), output)

    return _artifact(wanted.label, compile_to)


def program_names() -> list[str]:
    """The programs of usr/."""
    if paths.PREBUILT.is_dir():
        return (paths.PREBUILT / "programs.txt").read_text().split()
    usr = paths.ROOT / "usr"
    names = [path.stem for path in (*usr.glob("src/bin/*.rs"), *usr.glob("c/*.c"))]
    return sorted(names + [path.parent.name for path in usr.glob("src/bin/*/main.rs")])


def program(name: str) -> Path:
    """One of them, as a static Linux program."""
    source = paths.ROOT / "usr/c" / f"{name}.c"
    if not source.exists():
        return binary(Binary("tutti-usr", name, STATIC))

    def compile_to(output: Path) -> None:
        gcc = setup.tool("gcc", "gcc", "libc6-dev")
        flags = ["-O2", "-g", "-Wall", "-Wextra", "-static", "-pthread", "-fopenmp"]
        process.run([gcc, *flags, "-o", output, source, "-lm"], f"building {name}")

    return _artifact(name, compile_to)


def cargo(subcommand: str, target: Target) -> tuple[list[str], dict[str, str]]:
    """The start of a cargo command for `target`, and its environment."""
    if paths.PREBUILT.is_dir():
        raise SetupError("this folder has no sources; use a checkout of Tutti")
    if target in (BARE, UEFI):
        rust, flags = toolchain.bare_metal(target.triple)
    elif target == PLUGIN:
        rust, flags = toolchain.host(), ()
    else:
        # The host's tools are static too, so that a dist runs whatever libc it finds.
        rust, flags = toolchain.host(), ("-Ctarget-feature=+crt-static",)
    env = rust.environment(*flags) | {"CARGO_TARGET_DIR": str(paths.TARGET / target.name)}
    if target in (STATIC, PLUGIN):
        # Optimising all of std again for each program would take longer than the rest of the build.
        env |= {"CARGO_PROFILE_RELEASE_LTO": "false", "CARGO_PROFILE_RELEASE_DEBUG": "false"}
    return [*rust.cargo(subcommand), f"--target={target.triple}"], env


@functools.cache
def commit() -> str:
    """What the sources are, for the kernel to put in its results."""
    if paths.PREBUILT.is_dir():
        return (paths.PREBUILT / "commit.txt").read_text().strip()
    describe = ["git", "--no-optional-locks", "describe", "--always", "--dirty", "--exclude=*"]
    return ((paths.ROOT / ".git").exists() and process.ask(describe, cwd=paths.ROOT)) or "unknown"


def _artifact(name: str, make: Callable[[Path], None]) -> Path:
    if paths.PREBUILT.is_dir():
        if not (paths.PREBUILT / name).exists():
            raise SetupError(f"{name} is not in this folder, which has no sources; use a checkout of Tutti")
        return paths.PREBUILT / name
    output = paths.TARGET / "artifacts" / name
    stamp = output.with_name(f".{name}.stamp")
    with paths.lock(name):
        if not (output.exists() and stamp.exists() and stamp.read_text() == _sources()):
            output.parent.mkdir(exist_ok=True)
            with paths.replacing(output) as partial:
                make(partial)
            stamp.write_text(_sources())
    return output


@functools.cache
def _sources() -> str:
    """A digest of the times and sizes of all sources. While it stays the same, cargo need not be asked."""
    files = [paths.ROOT / "Cargo.toml", paths.ROOT / "Cargo.lock", Path(__file__), Path(toolchain.__file__)]
    for top in ("bootloader", "kernel", "lib", "usr"):
        for folder, folders, names in os.walk(paths.ROOT / top):
            folders[:] = sorted(set(folders) - {"runner", "target"})
            files += [Path(folder, name) for name in sorted(names)]
    facts = []
    for file in files:
        try:
            status = file.stat()
        except FileNotFoundError:
            continue
        facts.append((file.name, status.st_mtime_ns, status.st_size))
    return hashlib.sha256(ascii(facts).encode()).hexdigest()
