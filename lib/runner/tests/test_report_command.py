"""What `./run.py report` writes, and how it ends."""

import csv
import json
import os
import signal
import subprocess
from html.parser import HTMLParser

import pytest
from captures import LATENCY, MACHINE, RESULTS, RUN_PY, boot, parse, record, result, run_py

from runner.report import tables, terminal


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "a log, é.txt"
    path.write_text(boot())
    return path


def row(text, *start):
    return next(words for line in text.splitlines() if (words := line.split())[: len(start)] == list(start))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_all_four_outputs_hold_the_figures(log, tmp_path):
    done = run_py("report", log, "--json", "j", "--csv", "c", "--html", "h", cwd=tmp_path)
    table = done.stdout.decode()
    assert row(table, "frames.repeat")[3:] == ["1", "4.00", "2.00", "8.00", "250M", "7.00", "9.00", "4,321"]
    assert row(table, "heap.pair", "mimalloc")[-1] == "0.75x"
    assert row(table, "node", "0") == ["node", "0", "11.0", "77.0"]
    assert "Emulated" not in table

    saved = json.loads((tmp_path / "j").read_text())
    assert (saved["format"], saved["machine"], saved["results"]) == (1, MACHINE, RESULTS)
    assert run_py("report", tmp_path / "j").stdout == done.stdout

    rows = list(csv.DictReader((tmp_path / "c").read_text().splitlines()))
    assert [float(each["median"]) for each in rows] == [4, 5, 6, 8, 11, 77]
    assert (rows[0]["latency_p99"], rows[5]["to_node"], rows[0]["emulated"]) == ("9", "1", "false")

    page = Page((tmp_path / "h").read_text())
    assert page.tags.count("svg") == 4
    assert {"Scaling", "Latency", "Node matrix", "p99.9", "77.0", "1,234", "0.75x"} <= set(page.texts)
    assert all(link.startswith(("#", "data:")) for link in page.links)


def test_emulated_figures_are_labelled():
    assert "Emulated: times are QEMU's" in terminal.render(parse(boot(machine=MACHINE | {"emulated": True})))


def test_runs_are_compared_with_their_spread(tmp_path):
    for name, median in (("a", 10), ("b", 12), ("c", 15)):
        (tmp_path / name).write_text(boot([result("x", median), result(f"only-{name}", 1)]))
    table = run_py("report", "a", "b", "c", "--json", "j", cwd=tmp_path).stdout.decode()
    assert row(table, "x")[4:] == ["10.0", "12.0", "15.0", "12.0", "5.00", "30.0", "41.7%"]
    assert row(table, "only-b")[4:7] == ["-", "1.00", "-"]
    saved = json.loads((tmp_path / "j").read_text())
    assert saved["results"][0] == result("x", 12) | {"min": 5, "max": 30, "runs": 3, "spread": 0.4167}
    assert [run["source"] for run in saved["runs"]] == ["a", "b", "c"]
    assert "1.20x" in row(run_py("report", "a", "b", cwd=tmp_path).stdout.decode(), "x")


def test_the_comparison_with_linux():
    results = [
        *(result("vm.map", cost, cores=cores, machine_nodes=2) for cores, cost in ((1, 10), (2, 12.5))),
        *(result("vm.map", cost, "linux", cores, machine_nodes=2) for cores, cost in ((1, 50), (2, 200))),
        *(result("vm.map", 1000 * nodes, unit="instructions", machine_nodes=nodes) for nodes in (1, 4)),
        result("vm.map", 9000, "linux", unit="instructions"),
    ]
    assert dict(tables.against_linux(parse(boot(results))).rows) == {
        "1 node, 1 busy core: times fewer instructions": "9.00x",
        "4 nodes, 1 busy core: times fewer instructions": "2.25x",
        "2 nodes, 1 busy core: times the throughput": "5.00x",
        "2 nodes, 2 busy cores: times the throughput": "16.0x",
        "2 nodes, 2 busy cores against 1: tutti's own throughput": "1.60x",
        "2 nodes, 2 busy cores against 1: linux's own throughput": "0.50x",
    }


def test_cores_that_took_turns_do_not_pass_for_scaling():
    results = [result("vm.map", 10, who, n, ops_per_second=1e8) for who in ("tutti", "linux") for n in (1, 2)]
    assert {cells[1] for cells in tables.against_linux(parse(boot(results))).rows} == {"1.00x"}


def test_text_stays_text(tmp_path):
    text = "=1+</text></svg><script>$\\a$&\x1b[2J\ud800"
    results = [result(text, 1, text, cores, text, latency=LATENCY) for cores in (1, 2)]
    extra = record("counters", source=text, values={text: 1}) + record("skipped", **results[0], reason=text)
    extra += record("matrix", **results[0], from_node=0, to_node=0) + record("result", **result("_", 1, text))
    name = os.fsdecode(b"<img src=x>\xff")
    (tmp_path / name).write_text(boot(results, {"processor": text, "commit": "@SUM(A1)"}) + extra)
    done = run_py("report", name, "--csv", "c", "--html", "h", cwd=tmp_path)
    assert done.returncode == 0
    assert b"\x1b" not in done.stdout + done.stderr
    shown = "=1+</text></svg><script>$\\a$&\\x1b[2J\\ud800"
    page = Page((tmp_path / "h").read_text())
    assert not {"script", "img"} & set(page.tags)
    assert shown in page.texts
    first = next(csv.DictReader((tmp_path / "c").read_text().splitlines()))
    assert (first["benchmark"], first["processor"], first["commit"]) == (
        "'" + shown,
        "'" + shown,
        "'@SUM(A1)",
    )


def test_figures_of_zero_can_be_drawn(tmp_path):
    zeroes = [
        result("x", 0, who, n, latency=dict.fromkeys(LATENCY, 0)) for who in ("tutti", "b") for n in (1, 2)
    ]
    done = run_py("report", "-", "--html", "-", input=(boot([*zeroes, result("y", 0)]) * 2).encode())
    assert Page(done.stdout.decode()).tags.count("svg") == 5


def live(tmp_path):
    command = [*RUN_PY, "report", "-", "--json", tmp_path / "j"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0)


def test_a_live_stream_ends_with_its_last_run(tmp_path):
    with live(tmp_path) as child:
        child.stdin.write(boot().encode() * 2 + b"firmware again")
        assert child.wait(60) == 0
    assert [run["results"] for run in json.loads((tmp_path / "j").read_text())["runs"]] == [RESULTS] * 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupted_stream_loses_nothing(tmp_path, number):
    with live(tmp_path) as child:
        # More than a pipe holds, so once it is written the report is reading.
        child.stdin.write(b"chatter\n" * 200_000)
        child.stdin.write(boot()[:-20].encode())
        child.send_signal(number)
        assert child.wait(60) == 0
    assert json.loads((tmp_path / "j").read_text())["results"] == RESULTS


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("report missing", "cannot read 'missing': No such file"),
        ("report .", "Is a directory"),
        ("report /dev/zero", "neither a file, a pipe nor a terminal"),
        ("report - -", "only once"),
        ("report log --json ./log", "would overwrite an input"),
        ("report log --json x --csv x", "would overwrite the output of --json"),
        ("report log --html no/x", "there is no folder"),
        ("bench frames;x", "unknown benchmark 'frames;x'"),
        ("bench --host --nodes 2", "cannot go with --nodes"),
        ("bench --host --vs linux", "cannot go with --vs"),
        ("bench --vs windows", "invalid choice"),
        ("bench --cmd bench=all", "not in --cmd"),
        ("bench --json .", "it is a folder"),
    ],
)
def test_wrong_usage_gets_one_line(tmp_path, words, cause):
    (tmp_path / "log").write_text(boot())
    done = run_py(*words.split(), cwd=tmp_path, stdin=subprocess.DEVNULL)
    [line] = done.stderr.decode().splitlines()
    assert (done.returncode, done.stdout) == (2, b"")
    assert cause in line
    assert (tmp_path / "log").read_text() == boot()
