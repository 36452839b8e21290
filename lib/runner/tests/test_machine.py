"""The MACHINE flags, and the QEMU command line that they turn into."""

import argparse
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from runner import machine, qemu
from runner.errors import SetupError
from runner.machine import MIB, Node


def parse(words):
    parser = argparse.ArgumentParser()
    machine.add_arguments(parser)
    return machine.from_arguments(parser.parse_args(words.split()))


@pytest.mark.parametrize(
    ("text", "mib"),
    [
        ("2048", 2048),
        ("2G", 2048),
        ("2gb", 2048),
        ("1.5GiB", 1536),
        ("512 MiB", 512),
        ("1T", 1 << 20),
        ("0", 0),
    ],
)
def test_sizes(text, mib):
    assert machine.size(text) == mib * MIB


@pytest.mark.parametrize("text", ["", "G", "-1G", "1e3", "nan", "2GG", "1,5G", "2X", "٢G", "9" * 5000])
def test_what_is_no_size(text):
    with pytest.raises(argparse.ArgumentTypeError, match="is not a size"):
        machine.size(text)


@pytest.mark.parametrize(
    ("words", "nodes"),
    [
        ("", [(2, 512)]),
        ("--nodes 2", [(2, 512), (2, 512)]),
        ("--nodes 3 --cores 7 --memory 1G", [(3, 342), (2, 342), (2, 340)]),
        ("--nodes 2 --cores 1 --memory 129", [(1, 64), (0, 65)]),
        ("--qemu-nodes 2 --qemu-cores 6 --qemu-memory 2048", [(3, 1024), (3, 1024)]),
        ("--node 2:0 --node 0:1G", [(2, 0), (0, 1024)]),
    ],
)
def test_flags_give_these_nodes(words, nodes):
    assert parse(words).nodes == tuple(Node(cores, mib * MIB) for cores, mib in nodes)


@given(st.integers(1, 64), st.integers(1, 1024), st.integers(64, 1 << 20))
def test_even_nodes_lose_nothing(count, cores, mib):
    nodes = machine.even(count, cores, mib * MIB)
    assert (sum(node.cores for node in nodes), sum(node.memory for node in nodes)) == (cores, mib * MIB)
    assert max(node.cores for node in nodes) - min(node.cores for node in nodes) <= 1


def test_a_real_machine_keeps_its_proportions_and_its_small_nodes():
    real = [Node(60, 900 << 30), Node(0, 99 << 30), Node(30, 0), Node(1, 1 << 20)]
    assert machine.scaled(real, 7, 1000 * MIB) == (
        Node(4, 898 * MIB),
        Node(0, 100 * MIB),
        Node(2, 0),
        Node(1, 2 * MIB),
    )


@pytest.mark.parametrize(("flags", "accel"), [("fpu vmx sse", "kvm"), ("fpu svm", "kvm"), ("fpu sse", "tcg")])
def test_kvm_is_used_only_where_the_processor_has_it(monkeypatch, flags, accel):
    monkeypatch.setattr(machine.os, "access", lambda *_: True)
    monkeypatch.setattr(machine.Path, "read_text", lambda _: f"processor\t: 0\nflags\t\t: {flags}\n")
    assert parse("").accel == accel
    assert parse("--count-instructions").accel == "tcg"


def test_kvm_that_cannot_work_is_refused(monkeypatch):
    monkeypatch.setattr(machine.os, "access", lambda *_: False)
    with pytest.raises(SetupError, match="/dev/kvm"):
        parse("--accel kvm")


def test_counting_instructions_turns_fast_strings_off():
    command = " ".join(qemu.command(parse("--count-instructions")))
    assert "-icount shift=5,sleep=off" in command
    assert "-cpu max,erms=off" in command


def test_guests_have_no_network():
    assert "-nic none" in " ".join(qemu.command(parse("")))


@pytest.mark.parametrize(
    "words",
    [
        "--node 2:0 --node 2:512M --node 2:0 --node 2:512M",
        "--node 0:512M --node 2:1G",
        "--node 1:64M --node 3:8G --node 2:1G --cpu Nehalem",
        "--nodes 4 --cores 2",
        "--nodes 2 --memory 2T",
    ],
)
def test_qemu_builds_the_shape_that_was_asked_for(words):
    wanted = parse(words + " --accel tcg")
    command = [*qemu.command(wanted), "-S", "-monitor", "stdio"]
    done = subprocess.run(command, input="info numa\nquit\n", capture_output=True, text=True, timeout=120)
    facts = dict(line.split(":") for line in done.stdout.splitlines() if line.startswith("node "))
    for index, node in enumerate(wanted.nodes):
        assert len(facts[f"node {index} cpus"].split()) == node.cores
        assert facts[f"node {index} size"] == f" {node.memory // MIB} MB"
    assert done.stderr == ""
