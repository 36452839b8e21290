"""Builds `core` and `alloc` for a bare-metal target, where the toolchain has only their source.

Passing -Zbuild-std to every build would compile them again for each profile and for clippy, and would
need RUSTC_BOOTSTRAP around our own code. Built once into a sysroot, they look like a target from rustup.
"""

import hashlib
import shutil
from pathlib import Path

from . import paths, process

_MANIFEST = """
[package]
name = "empty"
edition = "2021"

[lib]
path = "lib.rs"

[workspace]

[profile.release]
debug = "limited"
panic = "abort"
"""


def ensure(triple: str, version: str, cargo_build: list[str], env: dict[str, str]) -> Path:
    """The sysroot for `triple` that suits the compiler of this `version`."""
    root = paths.TARGET / "sysroot" / hashlib.sha256(version.encode()).hexdigest()[:12]
    libraries = root / "lib/rustlib" / triple / "lib"
    with paths.lock(f"core-{triple}"):
        if not libraries.exists():
            _build(triple, libraries, cargo_build, env)
    return root


def _build(triple: str, libraries: Path, cargo_build: list[str], env: dict[str, str]) -> None:
    # Link-time optimisation of the kernel needs bitcode in every library.
    flags = filter(None, [env.get("CARGO_ENCODED_RUSTFLAGS"), "-Cembed-bitcode=yes"])
    with paths.scratch() as crate:
        (crate / "Cargo.toml").write_text(_MANIFEST)
        (crate / "lib.rs").write_text("#![no_std]\n")
        process.run(
            [
                *cargo_build,
                "--release",
                f"--target={triple}",
                f"--manifest-path={crate / 'Cargo.toml'}",
                f"--target-dir={crate / 'target'}",
                "-Zbuild-std=core,alloc",
                "-Zbuild-std-features=compiler-builtins-mem",
            ],
            f"building Rust's core library for {triple}, once",
            env={**env, "RUSTC_BOOTSTRAP": "1", "CARGO_ENCODED_RUSTFLAGS": "\x1f".join(flags)},
        )
        partial = libraries.with_name("partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        for library in (crate / "target" / triple).rglob("lib*-*.r*"):
            if library.suffix in (".rlib", ".rmeta") and not library.name.startswith("libempty"):
                shutil.copy(library, partial)
        partial.rename(libraries)
