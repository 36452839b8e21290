"""`./run.py bench`."""

import argparse
import re

from .. import machine, qemu
from ..errors import UsageError
from ..profile import plugin
from ..report import outputs
from ..report.model import Run
from . import counted, load, measure, versus
from .apps import runs as apps

_SHAPE_FLAGS = {"nodes", "cores", "memory", "node", "like"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="benchmarks, or prefixes such as frames (default: all)")
    add("--host", action="store_true", help="measure the libraries on this machine, beside their peers")
    add("--counted", action="store_true", help="count instructions and sharing; by default on 1 to 64 cores")
    add("--vs", choices=("linux",), help="run the programs' benchmarks on Linux 6.12 too")
    add("--cmd", action="append", default=[], metavar="TEXT", help="more for the kernel's command line")
    outputs.add_arguments(parser)
    machine.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    names = [word.strip() for name in args.names for word in name.split(",") if word.strip()]
    for name in names:
        # They become part of a command line.
        if not re.fullmatch(r"\w[\w.-]*", name, re.ASCII):
            raise UsageError(f"unknown benchmark {name!a}; a name, or its start, looks like frames.repeat")
    if apps.selected(names) and not args.counted:
        raise UsageError("apps are only counted, and not timed; add --counted")
    outputs.check(args)
    if args.counted and not args.host:
        _count(args, names)
        return 0
    before = load.snapshot()
    measured = _on_host(args, names) if args.host else _in_guest(args, names)
    load.mark_noise(measured)
    measured.problems += load.caveats(measured, before, load.snapshot())
    outputs.write(args, [measured])
    return 0


def _on_host(args: argparse.Namespace, names: list[str]) -> Run:
    if unused := _machine_flags(args) + [flag for flag in ("vs", "cmd", "counted") if getattr(args, flag)]:
        raise UsageError(f"--host boots no guest, so it cannot go with --{unused[0].replace('_', '-')}")
    outputs.prepare(args)
    return measure.on_host(names or ["all"])


def _count(args: argparse.Namespace, names: list[str]) -> None:
    cmdline = _cmdline(args)
    if args.accel == "kvm":
        raise UsageError("--counted needs emulation, so it cannot go with --accel kvm")
    wanted = _counting(args)
    if not (args.memory or args.node):
        memory = counted.NODE_MEMORY * sum(1 for node in wanted.nodes if node.memory)
        wanted = _counting(args, memory=memory)
    workloads = apps.selected(names)
    shapes = apps.MACHINES if workloads else counted.SWEEP
    machines = [wanted] if _SHAPE_FLAGS & set(_machine_flags(args)) else counted.swept(wanted, shapes)
    qemu.check(plugin.prepare(wanted))
    outputs.prepare(args)
    if workloads:
        boots = apps.boots(machines, workloads, cmdline, bool(args.vs))
    else:
        boots = counted.boots(machines, names or ["vm" if args.vs else "all"], cmdline, bool(args.vs))
    done: list[Run] = []
    try:
        for boot in boots:
            done.append(boot())
    finally:
        # A sweep takes minutes, so one that fails or is interrupted still reports what it has.
        if done:
            if len(done) < len(boots):
                done[0].problems.append("the run ended early, so later machines are missing")
            outputs.write(args, [measure.joined(done)])


def _cmdline(args: argparse.Namespace) -> str:
    cmdline = " ".join(args.cmd)
    if any(word.startswith("bench=") for word in cmdline.split()):
        raise UsageError("give benchmarks as arguments, as in `run.py bench frames`, not in --cmd")
    return cmdline


def _in_guest(args: argparse.Namespace, names: list[str]) -> Run:
    cmdline = _cmdline(args)
    if args.pin and args.vs and not _SHAPE_FLAGS & set(_machine_flags(args)):
        raise UsageError("--pin cannot go with the standard machines of --vs linux; give --nodes or --cores")
    wanted = machine.from_arguments(args)
    qemu.check(wanted)
    outputs.prepare(args)
    if not args.vs:
        return measure.on_tutti(wanted, names or ["all"], cmdline)
    if args.count_instructions or _SHAPE_FLAGS & set(_machine_flags(args)):
        return versus.on_one_machine(wanted, names or ["vm"], cmdline)
    return versus.on_standard_machines(wanted, _counting(args), names or ["vm"], cmdline)


def _counting(args: argparse.Namespace, **changes: object) -> machine.Machine:
    """The machine of the flags, with a clock that counts instructions."""
    flags = vars(args) | {"count_instructions": True, "accel": "tcg"} | changes
    return machine.from_arguments(argparse.Namespace(**flags))


def _machine_flags(args: argparse.Namespace) -> list[str]:
    """The MACHINE flags that the user changed."""
    parser = argparse.ArgumentParser()
    machine.add_arguments(parser)
    return [flag for flag, default in vars(parser.parse_args([])).items() if getattr(args, flag) != default]
