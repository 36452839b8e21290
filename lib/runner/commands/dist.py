"""`./run.py dist -o FILE.tar.gz`: run.py with everything built, for a machine with no Rust."""

import argparse
import shutil
import tarfile
from pathlib import Path

from .. import bench, build, images, linux, paths, payload, topology, ui
from ..bench import apps
from ..profile import plugin

_FOLDER = "tutti"
_FILES = ("run.py", "README*", "LICENSE*")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.tar.gz")


def run(args: argparse.Namespace) -> int:
    paths.check_output(args.output)
    with paths.scratch() as scratch:
        _gather(scratch)
        with (
            ui.step(f"writing {args.output}"),
            paths.replacing(args.output) as partial,
            open(partial, "wb") as file,
            tarfile.open(_FOLDER, "w:gz", file, compresslevel=6) as archive,
        ):
            archive.add(scratch, _FOLDER, filter=_anonymous)
    ui.say(f"wrote {args.output}; unpack it and run {_FOLDER}/run.py")
    return 0


def _gather(folder: Path) -> None:
    tools = (payload.CHECKER, *images.LOADERS, *topology.BINARIES, *bench.BINARIES, plugin.LIBRARY)
    built = [build.kernel(), build.stripped_kernel(), *map(build.binary, tools)]
    built += map(build.program, (*payload.STANDARD_PROGRAMS, linux.INIT, *apps.PROGRAMS))
    prebuilt = folder / paths.PREBUILT.name
    prebuilt.mkdir()
    for file in built:
        shutil.copy(file, prebuilt)
    (prebuilt / "programs.txt").write_text("\n".join((*payload.STANDARD_PROGRAMS, *apps.PROGRAMS)) + "\n")
    (prebuilt / "commit.txt").write_text(build.commit() + "\n")
    for pattern in _FILES:
        for file in paths.ROOT.glob(pattern):
            shutil.copy(file, folder)
    for name in ("doc", "lib/runner"):
        shutil.copytree(
            paths.ROOT / name, folder / name, ignore=shutil.ignore_patterns("tests", "__pycache__")
        )


def _anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo:
    """Whoever unpacks the archive, as root too, should own it and be able to read it."""
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    member.mode = 0o755 if member.isdir() or member.mode & 0o100 else 0o644
    return member
