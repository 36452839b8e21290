"""`bench apps`: which guests it boots, what files they get, and what it reports."""

import os
import shutil
from types import SimpleNamespace

import pytest
from captures import run_py
from test_counted import counted, measured, window

from runner import linux, payload, workload
from runner.bench import counted as counting
from runner.bench import measure
from runner.bench.apps import files, runs
from runner.machine import Machine, even
from runner.profile import plugin
from runner.report import jsonfile, terminal
from runner.workload import Request

SCALES = {"": 1, "replicas=all": 2, "replicas=one": 4, "linux": 8}


@pytest.fixture
def booted(monkeypatch):
    """Each boot gives canned counts, by its kernel and policy, and notes its clock and what it was to run."""
    boots = []

    def boot(machine, contents, _cmdline=None):
        boots.append((machine.cores, contents.kind, machine.icount_shift, contents.request))
        subject = "linux" if contents.kind == "linux" else "tutti"
        totals = [window(SCALES[contents.kind])]
        return measured(totals, counted("apps.openmp"), cores=machine.cores, subject=subject)

    monkeypatch.setattr(counting, "on_tutti", boot)
    monkeypatch.setattr(counting, "on_linux", boot)
    monkeypatch.setattr(payload, "make", lambda text, to: SimpleNamespace(kind=text.strip(), request=to))
    monkeypatch.setattr(linux, "make", lambda to: SimpleNamespace(kind="linux", request=to))
    monkeypatch.setattr(plugin, "prepare", lambda machine: machine)
    return boots


def report(cmdline):
    machines = counting.swept(Machine(even(1)), runs.MACHINES)
    whole = measure.joined([boot() for boot in runs.boots(machines, ["apps.openmp"], cmdline, True)])
    [saved] = jsonfile.parse("saved", jsonfile.render([whole]).encode())
    assert saved.problems == []
    return [" ".join(line.split()) for line in terminal.render([saved]).splitlines() if line[:4] == "apps"]


def test_the_policies_and_linux_do_the_same_work_and_stand_side_by_side(booted):
    assert report("") == [
        "apps.openmp tutti 2 1 1,500 3.00 2.00 0.50 7.00 25.0",
        "apps.openmp linux 2 1 12,000 24.0 16.0 4.00 56.0 25.0",
        "apps.openmp tutti 2 16 1,500 3.00 2.00 0.50 7.00 25.0",
        "apps.openmp tutti replicas=all 2 16 3,000 6.00 4.00 1.00 14.0 25.0",
        "apps.openmp tutti replicas=one 2 16 6,000 12.0 8.00 2.00 28.0 25.0",
        "apps.openmp linux 2 16 12,000 24.0 16.0 4.00 56.0 25.0",
        "apps.openmp tutti 2 1" + " 8.00x" * 4,
        "apps.openmp tutti 2 16" + " 8.00x" * 4,
        "apps.openmp tutti replicas=all 2 16" + " 4.00x" * 4,
        "apps.openmp tutti replicas=one 2 16" + " 2.00x" * 4,
    ]
    assert len(booted) == 6 and all(boot[2:] == (0, booted[0][3]) for boot in booted)


def test_a_policy_that_was_chosen_is_the_only_one(booted):
    report("replicas=one")
    assert [boot[1] for boot in booted] == ["replicas=one", "linux"] * 2


def test_the_compiler_comes_file_by_file_so_that_linux_needs_no_overlay():
    if not all(map(shutil.which, files.TOOLS["apps.build"])):
        pytest.skip("make or gcc is missing; run `./run.py setup tests`")
    mounts = workload.check(Request("appbench", only=files.needed(["apps.build"]))).links.mounts
    paths = [mount.path for mount in mounts if mount.source == "host"]
    assert all(os.path.islink(path) or os.path.isfile(path) for path in paths)
    assert {"cc1", "stdio.h", "crti.o", "libc.so.6", "libmpfr.so.6"} <= set(map(os.path.basename, paths))


def test_names_select_by_their_start():
    assert runs.selected(["apps.s", "apps.redis"]) == ["apps.redis", "apps.sqlite"]
    assert (len(runs.selected(["apps"])), runs.selected(["all"])) == (5, [])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("apps", "add --counted"),
        ("apps --counted --host", "cannot go with --counted"),
        ("apps.rdis --counted", "apps.redis"),
        ("apps vm --counted", "run 'vm' in another command"),
    ],
)
def test_what_cannot_be_counted_is_refused(words, cause):
    done = run_py("bench", *words.split())
    assert done.returncode == 2 and cause in done.stderr.decode().splitlines()[-1]
