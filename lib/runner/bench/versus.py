"""`--vs linux`: the same program on both kernels."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .. import build
from ..errors import UsageError, suggest
from ..machine import Machine, even
from ..report import model
from ..report.model import Run
from . import linux, measure

_SHOOTDOWN = "vm.shootdown"


def on_one_machine(machine: Machine, names: Sequence[str], cmdline: str) -> Run:
    program, shared = _prepare(names)
    machine = _fair(machine)
    return _joined([measure.on_tutti(machine, names, cmdline), linux.measure_on(machine, program, shared)])


def on_standard_machines(base: Machine, counting: Machine, names: Sequence[str], cmdline: str) -> Run:
    """Wall time on 2 nodes of a core each, instructions on 1 and 4 nodes, and shootdowns among 8 cores.

    `base` and `counting` say how machines are emulated for time and for instructions.
    """
    program, shared = _prepare(names)
    base = _fair(base)
    two = replace(base, nodes=even(2, cores=2))
    runs = [_on(two, measure.on_tutti(two, names, cmdline)), _on(two, linux.measure_on(two, program, shared))]
    if calls := [name for name in shared if not name.startswith(_SHOOTDOWN)]:
        one, four = (replace(counting, nodes=even(nodes, cores=nodes)) for nodes in (1, 4))
        runs += [_on(machine, measure.on_tutti(machine, calls, cmdline)) for machine in (one, four)]
        runs.append(linux.measure_on(one, program, calls))
    if calls != shared:
        eight = replace(base, nodes=even(4, cores=8))
        runs.append(_on(eight, measure.on_tutti(eight, [_SHOOTDOWN], cmdline)))
        runs.append(_on(eight, linux.measure_on(eight, program, [_SHOOTDOWN])))
    return _joined(runs)


def _fair(machine: Machine) -> Machine:
    """An emulated `rep stosb` goes round once for each byte. Linux must not be told that it is fast."""
    slow_strings = machine.accel == "tcg" and machine.icount_shift is None
    return replace(machine, cpu=f"{machine.cpu},erms=off") if slow_strings else machine


def _prepare(names: Sequence[str]) -> tuple[Path, list[str]]:
    """The program, and those of its benchmarks that were asked for. Linux is fetched before any boot."""
    program = build.program(measure.PROGRAM)
    known = measure.listed(program)
    if not (shared := measure.selected(names, known)):
        raise UsageError(
            f"'{names[0]}' is no benchmark that runs on Linux{suggest(names[0], ['vm', *known])}"
        )
    linux.kernel()
    return program, shared


def _on(machine: Machine, run: Run) -> Run:
    """Marks each result with its machine, since the same benchmark runs on several."""
    for result in run.results:
        result["machine_nodes"] = len(machine.nodes)
    return run


def _joined(runs: Sequence[Run]) -> Run:
    whole = runs[0]
    for run in runs[1:]:
        whole.other_machines.append(run.machine)
        whole.problems += [f"{run.source}: {problem}" for problem in run.problems]
        for kind in model.LISTS:
            whole.entries(kind).extend(
                [each for each in run.entries(kind) if each not in whole.entries(kind)]
            )
    return whole
