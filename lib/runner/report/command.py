"""`./run.py report`: tables and plots from console logs or earlier JSON."""

import argparse
import os

from .. import ui
from ..errors import UsageError
from . import outputs, sources
from .model import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logs",
        nargs="+",
        metavar="LOG",
        help="a console log or earlier JSON; - reads standard input until a run ends; several are compared",
    )
    outputs.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.logs.count("-") > 1:
        raise UsageError("standard input can be read only once")
    outputs.check(args, args.logs)
    # A stream cannot be read again, so all that can fail comes before it.
    streams = [name for name in args.logs if name == "-" or os.path.exists(name) and _is_stream(name)]
    found = {name: sources.read(name) for name in args.logs if name not in streams}
    if streams:
        outputs.prepare(args)
    for name in streams:
        found[name] = _read_stream(name, kept=bool(set(found) & set(streams)))
    outputs.write(args, [each for name in args.logs for each in found[name]])
    return 0


def _is_stream(name: str) -> bool:
    return not os.path.isfile(name) and not os.path.isdir(name)


def _read_stream(name: str, kept: bool) -> list[Run]:
    """Once one stream's results are `kept`, another's failure must not lose them."""
    try:
        return sources.read(name)
    except UsageError as error:
        if not kept:
            raise
        ui.say(f"warning: {error}")
        return []
