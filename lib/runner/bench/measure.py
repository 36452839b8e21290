"""One run of benchmarks on the host or in Tutti."""

import subprocess
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .. import build, guest, linux, payload, process, ui
from ..errors import SetupError, UsageError, suggest
from ..machine import Machine, Node
from ..report import model, wording
from ..report.collector import Collector, Figures
from ..report.model import Run
from ..workload import Request
from . import HOST_BINARY

PROGRAM = "vmbench"


def on_host(names: Sequence[str]) -> Run:
    binary = build.binary(HOST_BINARY)
    known = listed(binary)
    for name in names:
        if not selected([name], known):
            families = {each.partition(".")[0] for each in known}
            hint = (
                "; it runs only in a guest" if name.startswith("vm") else suggest(name, {*known, *families})
            )
            raise UsageError(f"unknown benchmark '{name}' for --host{hint}")
    output = bytearray()
    with (
        process.spawn([binary, f"--commit={build.commit()}", *names], stdout=subprocess.PIPE) as child,
        ui.step("measuring on the host") as step,
    ):
        for count, line in enumerate(child.stdout or ()):
            output += line
            step.detail = f"{count} results"
        if status := child.wait():
            raise SetupError(f"{binary.name} failed with status {status}")
    return the_run("the host", bytes(output))


def on_tutti(machine: Machine, names: Sequence[str], cmdline: str) -> Run:
    return with_settings(the_run("Tutti", boot_tutti(machine, tutti_payload(names, cmdline))), cmdline)


def on_linux(machine: Machine, names: Sequence[str]) -> Run:
    if machine.icount_shift is not None:
        # One core is busy, and Linux keeps no replicas, so more would add only their timer interrupts.
        machine = replace(machine, nodes=(Node(1, machine.memory),), distances=None)
    return the_run("Linux", boot_linux(machine, linux_job(names, machine.icount_shift is not None)))


def tutti_payload(names: Sequence[str], cmdline: str) -> payload.Payload:
    return payload.make(f"bench={','.join(names)} {cmdline}", Request(files="none"))


def linux_job(names: Sequence[str], counting: bool) -> linux.Job:
    clock = ["--ticks-per-instruction=1"] if counting else []
    return linux.make(Request(PROGRAM, [*names, *clock], files="none"))


def boot_tutti(machine: Machine, contents: payload.Payload) -> bytes:
    """The console as a server would show it."""
    with ui.step(f"measuring Tutti on {describe(machine)}"):
        outcome = guest.boot(machine, contents, echo=False)
    if outcome.status:
        raise SetupError(f"the benchmarks' program ended with status {outcome.status}")
    # The program's records come apart from the console here, but belong before the kernel's last.
    log, mark, last = outcome.log.encode().rpartition(b"@tutti")
    return log + outcome.stdout + mark + last


def boot_linux(machine: Machine, job: linux.Job) -> bytes:
    """What the program printed."""
    if machine.icount_shift is not None:
        # At one tick an instruction, Linux's timer interrupts are as rare as they can be made.
        machine = replace(machine, icount_shift=0)
    with ui.step(f"measuring Linux on {describe(machine)}"):
        # The firmware has no part in any figure, and OVMF's delays take a minute on a clock that counts.
        outcome = linux.boot(replace(machine, firmware="bios"), job, echo=False)
    if outcome.status:
        raise SetupError(f"the benchmarks' program ended with status {outcome.status} on Linux")
    return outcome.stdout


def with_settings(run: Run, cmdline: str) -> Run:
    """Names in the results what the user put on the kernel's command line."""
    if cmdline.split():
        run.machine["settings"] = " ".join(cmdline.split())
    return run


def joined(runs: Sequence[Run]) -> Run:
    """Several boots as one run. Of results that measured the same, the first is kept."""
    whole = runs[0]
    for run in runs[1:]:
        whole.other_machines.append(run.machine)
        whole.problems += [f"{run.source}: {problem}" for problem in run.problems]
        known = set(map(model.key, whole.results))
        run.results = [result for result in run.results if model.key(result) not in known]
        for kind in model.LISTS:
            whole.entries(kind).extend(
                [each for each in run.entries(kind) if each not in whole.entries(kind)]
            )
    return whole


def the_run(source: str, output: bytes, figures: Figures | None = None) -> Run:
    collector = Collector(source, figures)
    collector.feed(output)
    collector.finish()
    if len(collector.runs) != 1:
        raise SetupError(f"{source} gave {wording.counted(len(collector.runs), 'set')} of results, not one")
    return collector.runs[0]


def describe(machine: Machine) -> str:
    shape = f"{wording.counted(len(machine.nodes), 'node')} and {wording.counted(machine.cores, 'core')}"
    return shape + ("" if machine.icount_shift is None else ", counting instructions")


def listed(program: Path) -> list[str]:
    """The benchmarks that a program has."""
    if (listing := process.ask([program, "--list"])) is None:
        raise SetupError(f"{program.name} cannot run on this machine")
    return listing.split()


def selected(names: Sequence[str], known: Sequence[str]) -> list[str]:
    """Those of `known` that `names` select."""
    return [each for each in known if "all" in names or each.startswith(tuple(names))]
