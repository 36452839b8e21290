"""Which workloads, machines and policies a command means, and a boot for each."""

import functools
import os
from collections.abc import Sequence
from dataclasses import replace

from ... import build, linux, payload, programs
from ...errors import UsageError, suggest
from ...machine import Machine
from ...profile import plugin
from ...report.model import Run
from ...workload import Request
from .. import counted, measure
from . import PROGRAMS, files

#: Nodes, and cores on each.
MACHINES = ((1, 1), (4, 4))

_FAMILY = "apps"
_OTHER_POLICIES = ("replicas=all", "replicas=one")


def selected(names: Sequence[str]) -> list[str]:
    """The workloads that `names` ask for; none if they ask for other benchmarks."""
    if not any(name.startswith(_FAMILY) for name in names):
        return []
    for name in names:
        if not name.startswith(_FAMILY):
            raise UsageError(f"{_FAMILY} has machines of its own, so run '{name}' in another command")
        if not measure.selected([name], list(files.TOOLS)):
            raise UsageError(f"unknown benchmark '{name}'{suggest(name, [_FAMILY, *files.TOOLS])}")
    return measure.selected(names, list(files.TOOLS))


def boots(machines: Sequence[Machine], names: Sequence[str], cmdline: str, vs_linux: bool) -> counted.Boots:
    """On each machine Tutti, under every policy that makes a difference there, and then Linux."""
    request = _request(names)
    job = linux.make(request) if vs_linux else None
    is_chosen = any(word.startswith("replicas=") for word in cmdline.split())
    found: counted.Boots = []
    for wanted in machines:
        # Servers work by the clock too, so it has the same rate on both kernels.
        machine = linux.fair(plugin.prepare(replace(wanted, icount_shift=0, firmware="bios")))
        policies = ["", *(_OTHER_POLICIES if machine.nodes[1:] and not is_chosen else ())]
        for policy in policies:
            contents = payload.make(f"{cmdline} {policy}", request)
            found.append(functools.partial(_on_tutti, machine, contents, cmdline, policy))
        if job:
            found.append(functools.partial(counted.on_linux, machine, job))
    return found


def _request(names: Sequence[str]) -> Request:
    folders = [*(os.path.dirname(path) for path in files.tools(names).values()), *programs.PATH.split(":")]
    path = ":".join(dict.fromkeys(folders))
    return Request(PROGRAMS[0], names, add=PROGRAMS[1:], env=[f"PATH={path}"], only=files.needed(names))


def _on_tutti(machine: Machine, contents: payload.Payload, cmdline: str, policy: str) -> Run:
    run = counted.on_tutti(machine, contents, cmdline)
    run.machine["commit"] = build.commit()
    for result in run.results if policy else ():
        result["subject"] += f" {policy}"
    return run
