"""The flags that say what to run, and what they come to on either kernel."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from . import build, programs
from .errors import UsageError
from .host import delivery, forward, packing
from .host.forward import Forward
from .host.links import OUT, Links
from .host.view import Mount, View

#: How a guest gets the host's files: from QEMU's file server, as copies in its image, or not at all.
Files = Literal["host", "packed", "none"]


@dataclass(frozen=True)
class Request:
    """What a user or a command asks for."""

    program: str | None = None
    args: Sequence[str] = ()
    add: Sequence[str] = ()
    env: Sequence[str] = ()
    shares: Sequence[str] = ()
    output: Path | None = None
    stdin: bool = False
    #: The streams are to be a terminal, of the size of ours.
    terminal: bool = False
    forwards: Sequence[Forward] = ()
    files: Files = "host"
    #: Files to show, with the libraries of those that are programs, in place of the host's usual folders.
    #: Linux gets a copy of each in memory, and so has neither 9p nor overlayfs beneath them.
    only: Sequence[str] = ()


@dataclass(frozen=True)
class Workload:
    """A request that has been checked."""

    args: tuple[bytes, ...]
    env: tuple[bytes, ...]
    #: The programs that boot with the kernel, by name. None stands for one of usr/.
    carried: dict[str, Path | None]
    links: Links

    def build_programs(self) -> dict[str, Path]:
        return {name: file or build.program(name) for name, file in self.carried.items()}


def add_arguments(parser: argparse.ArgumentParser, live: bool = True) -> None:
    """Adds the flags. Only a `live` guest, which run.py watches, has input, output and ports."""
    add = parser.add_argument_group("what to run").add_argument
    add("--cmd", action="append", default=[], metavar="TEXT", help="the kernel's command line")
    add("--exec", metavar="PROGRAM", help="a program of the host, or one of usr/; its arguments follow --")
    add("--add", action="append", default=[], metavar="PROGRAM", help="another program for it, in /bin")
    add("--env", action="append", default=[], metavar="KEY=VALUE", help="a variable of its environment")
    add("--share", action="append", default=[], metavar="DIR[:PLACE]", help="one more folder of the host")
    add("--poison", action="store_true", help="use the kernel's test build, which poisons freed memory")
    parser.set_defaults(output_folder=None, stdin=False, forward=[])
    if live:
        add("--output", dest="output_folder", metavar="DIR", help=f"where what is left in {OUT} arrives")
        add("-i", "--stdin", action="store_true", help="let the program read our standard input")
        ports = "a TCP port on 127.0.0.1 that leads to the guest's"
        add(
            "--forward",
            action="append",
            default=[],
            type=forward.parse,
            metavar="HOSTPORT:GUESTPORT",
            help=ports,
        )


def request(args: argparse.Namespace) -> Request:
    """What those flags ask for."""
    if args.output_folder == "":
        raise UsageError("--output: the folder's name is empty")
    output = None if args.output_folder is None else Path(os.path.expanduser(args.output_folder))
    return Request(
        args.exec,
        args.program_args,
        args.add,
        args.env,
        args.share,
        output,
        args.stdin,
        forwards=args.forward,
    )


def check(wanted: Request) -> Workload:
    """Finds all that a request names. It builds nothing, so a mistake shows at once."""
    for variable in wanted.env:
        if variable.find("=") < 1:
            raise UsageError(f"--env: '{variable}' is not KEY=VALUE")
    for given in (wanted.program or "", *wanted.add):
        if not os.path.basename(given).isprintable():
            raise UsageError(f"the name of program {given!a} is not printable UTF-8; rename it")
    env = list(wanted.env)
    if not any(variable.startswith("PATH=") for variable in env):
        env.append(f"PATH={programs.PATH}")
    values = {key: value for key, _, value in (variable.partition("=") for variable in reversed(env))}
    forward.check(wanted.forwards)
    view = View(wanted.shares, usual=wanted.files == "host" and not wanted.only)
    for file in wanted.only:
        packing.show_with_libraries(view, file, values)
    carried: dict[str, Path | None] = {}
    own, path, first = [], None, None
    if wanted.program is not None:
        first = programs.locate(wanted.program, view, values)
        path = first.path if first else f"/bin/{wanted.program}"
        # A static program boots with the kernel, so that `spawn` finds it.
        if first is None or first.is_static:
            place = view.resolve(path) if first else None
            own.append(Mount("program", _carry(wanted.program, first, carried), place or path))
    for name in wanted.add:
        name = _carry(name, programs.locate(name, view, values), carried)
        own.append(Mount("program", name, f"/bin/{name}"))
    if wanted.files == "packed":
        packing.show_libraries(view, values)

    taken = {mount.place for mount in own}
    mounts = [Mount(wanted.files, host, place) for place, host in view.shown() if place not in taken]
    folder = "/" if wanted.files == "none" or wanted.only else view.folder
    folders = [Mount("folder", "", place) for place in ("/tmp", folder, *([OUT] if wanted.output else []))]
    if wanted.output:
        delivery.prepare(wanted.output)
    return Workload(
        args=()
        if wanted.program is None
        else tuple(map(os.fsencode, [first.name if first else wanted.program, *wanted.args])),
        env=tuple(map(os.fsencode, env)),
        carried=carried,
        links=Links(
            program=path,
            file=first.file if first else None,
            folder=folder,
            mounts=(*mounts, *dict.fromkeys(own), *folders),
            output=wanted.output,
            stdin=wanted.stdin,
            terminal=wanted.terminal,
            forwards=tuple(wanted.forwards),
        ),
    )


def _carry(given: str, program: programs.Program | None, carried: dict[str, Path | None]) -> str:
    """Adds a program to those that boot with the kernel, and gives its name among them."""
    name, file = os.path.basename(given), program.file if program else None
    earlier = carried.setdefault(name, file)
    # A user's own `demo` simply takes the place of ours.
    if file and not (earlier and earlier.samefile(file)):
        raise UsageError(f"two programs are called '{name}'; rename one of them")
    return name
