"""`--counted`: benchmarks under the profiler's plugin, which counts what all cores do in the operations."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

from .. import linux, paths
from ..machine import MIB, Machine, even
from ..payload import Payload
from ..profile import plugin
from ..report.model import Run
from . import measure, versus
from .windows import Windows

#: Nodes, and cores on each: 1 to 64 cores in all.
SWEEP = ((1, 1), (2, 1), (4, 1), (4, 2), (4, 4), (4, 8), (8, 8))
#: Unless --memory says otherwise. Tutti's cores share logs where memory is short, and on a server it is not.
NODE_MEMORY = 2048 * MIB

#: Each boots a guest when it is called.
Boots = list[Callable[[], Run]]

# Among the names, it has lib/bench mark its operations for the plugin.
_WORD = "+counted"


def swept(base: Machine, shapes: Sequence[tuple[int, int]]) -> list[Machine]:
    return [replace(base, nodes=even(nodes, nodes * each, nodes * NODE_MEMORY)) for nodes, each in shapes]


def boots(machines: Sequence[Machine], names: Sequence[str], cmdline: str, vs_linux: bool) -> Boots:
    """One for each machine and kernel."""
    job = measure.linux_job([*versus.prepare(names), _WORD], counting=True) if vs_linux else None
    contents = measure.tutti_payload([*names, _WORD], cmdline)
    found: Boots = []
    for wanted in machines:
        machine = linux.fair(plugin.prepare(wanted))
        boot = on_tutti if wanted is machines[-1] else _results_alone
        found.append(functools.partial(boot, machine, contents, cmdline))
        if job:
            found.append(functools.partial(on_linux, machine, job))
    return found


def on_tutti(machine: Machine, contents: Payload, cmdline: str) -> Run:
    with paths.scratch() as scratch:
        watched = plugin.attach(machine, scratch / "windows", [contents.symbols])
        output = measure.boot_tutti(watched, contents)
        windows = Windows(plugin.read(scratch / "windows"))
    return _finished(
        measure.with_settings(measure.the_run("Tutti", output, windows.figures), cmdline), machine
    )


def on_linux(machine: Machine, job: linux.Job) -> Run:
    with paths.scratch() as scratch:
        watched = plugin.attach(machine, scratch / "windows", kallsyms=linux.symbols())
        output = measure.boot_linux(watched, job)
        windows = Windows(plugin.read(scratch / "windows"))
    return _finished(measure.the_run("Linux", output, windows.figures), machine)


def _results_alone(machine: Machine, contents: Payload, cmdline: str) -> Run:
    """Matrices and counters say nothing of their machine, so only one machine's can be kept."""
    return replace(on_tutti(machine, contents, cmdline), matrix=[], counters=[])


def _finished(run: Run, machine: Machine) -> Run:
    for result in run.results:
        result |= {"machine_nodes": len(machine.nodes), "machine_cores": machine.cores}
    return run
