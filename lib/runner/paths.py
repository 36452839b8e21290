"""Where things are, and how runs that go side by side share them."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from . import ui
from .errors import UsageError

ROOT = Path(__file__).resolve().parents[2]
TARGET = ROOT / "target"
#: Present only in a folder made by `./run.py dist`, which has no sources to build from.
PREBUILT = ROOT / "prebuilt"


@contextmanager
def lock(name: str) -> Iterator[None]:
    """Keeps other runs out of the piece of target/ called `name`. Not reentrant."""
    folder = TARGET / "locks"
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / name, "w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            with ui.step(f"waiting for another run to finish with {name}"):
                fcntl.flock(file, fcntl.LOCK_EX)
        yield


@contextmanager
def scratch() -> Iterator[Path]:
    """A private folder that is removed afterwards."""
    with tempfile.TemporaryDirectory(prefix="tutti-") as folder:
        yield Path(folder)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a path to write to, which takes the place of `path` only once it is whole."""
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def check_output(path: Path) -> None:
    """Refuses an output file that cannot be written, before any time is spent on its contents."""
    if path.is_dir():
        raise UsageError(f"cannot write '{path}': it is a folder")
    if path.is_block_device():
        raise UsageError(f"will not write '{path}': it is a block device")
    if not path.parent.is_dir():
        raise UsageError(f"cannot write '{path}': there is no folder '{path.parent}'")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise UsageError(f"cannot write '{path}': permission denied")
