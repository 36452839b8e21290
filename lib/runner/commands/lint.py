"""`./run.py lint`: rustfmt, clippy for every target, ruff and mypy."""

import argparse
from collections.abc import Iterator

from .. import build, images, paths, process, setup, toolchain, ui
from ..testing import groups, suites

# New releases bring new findings, which should come with a commit and not out of the blue.
_PYTHON_TOOLS = ("ruff~=0.17.0", "mypy~=2.5.0")
_DENY = ["--keep-going", "--", "-D", "warnings"]

Check = tuple[str, list[str], dict[str, str] | None]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("language", nargs="?", choices=("rust", "python"), help="only this (default both)")


def run(args: argparse.Namespace) -> int:
    failed = []
    for language, checks in (("python", _python), ("rust", _rust)):
        for title, command, env in checks() if args.language in (None, language) else ():
            ui.say(title)
            if process.interact(command, env=env, cwd=paths.ROOT) != 0:
                failed.append(title)
    ui.say(f"failed: {'; '.join(failed)}" if failed else "all checks passed")
    return 1 if failed else 0


def _python() -> Iterator[Check]:
    suites.python()
    python = str(setup.venv(*_PYTHON_TOOLS))
    for words in ("ruff check", "ruff format --check", "mypy"):
        yield words, [python, "-m", *words.split()], None


def _rust() -> Iterator[Check]:
    rust = toolchain.host()
    yield "rustfmt", [*rust.cargo("fmt"), "--all", "--check"], rust.environment()
    features = suites.features([group for group in groups.find() if group.suite == "host"], "host")
    host = [*rust.cargo("clippy"), "--workspace", "--exclude=tutti-kernel", "--all-targets"]
    yield "clippy for the host", [*host, *features, *_DENY], rust.environment()
    loaders = [binary for binary in images.LOADERS if binary.target in (build.BARE, build.UEFI)]
    for binary in (build.KERNEL, build.POISONED_KERNEL, *loaders):
        command, env = build.cargo("clippy", binary.target)
        yield f"clippy for {binary.label}", [*command, *binary.selection(), *_DENY], env
