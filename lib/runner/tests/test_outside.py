"""How the results of other people's tests are judged. Made-up tests stand in for theirs."""

import json
import subprocess
import sys

import pytest

from runner.errors import UsageError
from runner.outside import comparison, driver
from runner.outside.guests import Result
from runner.outside.suites import SUITES
from runner.testing.tally import Tally

SUITE = {suite.name: suite for suite in SUITES}


def results(**verdicts):
    return {name: Result(name, verdict, "its output") for name, verdict in verdicts.items()}


@pytest.mark.parametrize(
    ("suite", "status", "output", "verdict"),
    [
        ("posix", 0, "", "passed"),
        ("posix", 2, "", "failed"),
        ("posix", 5, "", "skipped"),
        ("posix", -11, "", "failed"),
        ("posix", None, "", "timeout"),
        ("stress-ng", 0, "stress-ng: fail:  [9] brk: capset failed", "failed"),
        ("stress-ng", 0, "this stressor will be skipped", "skipped"),
        ("stress-ng", 2, "this stressor will be skipped", "failed"),
    ],
)
def test_verdicts(suite, status, output, verdict):
    assert SUITE[suite].judge(status, output) == verdict


def test_a_skipped_or_missing_test_fails_and_an_excluded_one_is_in_one_figure(capsys):
    theirs = results(a="passed", b="passed", c="passed", d="failed", swap="passed")
    ours, tally = results(a="passed", b="skipped", d="passed", swap="failed"), Tally()
    assert not comparison.compare("stress-ng", ours, theirs, [], tally)
    assert (tally.passed, tally.failed, tally.skipped) == (1, 2, 2)
    text = capsys.readouterr().out
    assert "1 of 4: 25.0%" in text and "1 of 3: 33.3%" in text and "not counted: swap" in text


def test_a_fault_of_the_kernel_fails_the_suite_whatever_the_share():
    theirs = results(a="passed", b="failed")
    assert comparison.compare("posix", theirs, theirs, [], Tally())
    assert not comparison.compare("posix", theirs, theirs, ["the audit failed"], Tally())
    assert not comparison.compare("posix", results(a="passed", b="crash"), theirs, [], Tally())


def test_an_unknown_suite_is_refused_with_the_nearest():
    with pytest.raises(UsageError, match="posix"):
        comparison.run("psoix")


def test_the_driver_goes_on_after_a_timeout_and_leaves_out_what_is_done(tmp_path):
    scripts = {"old": "exit 0", "slow": "sleep 100", "bad": "echo why; exit 3"}
    tests = [
        {"name": name, "seconds": 0 if name == "slow" else 60, "command": ["sh", "-c", script]}
        for name, script in scripts.items()
    ]
    (tmp_path / "job").write_text(json.dumps({"tests": tests, "done": ["old"]}))
    output = subprocess.check_output([sys.executable, "-I", driver.__file__, tmp_path / "job"], timeout=60)
    messages = [json.loads(line) for line in output.splitlines()]
    assert [message for message in messages if "start" not in message] == [
        {"end": "slow", "status": None, "output": ""},
        {"end": "bad", "status": 3, "output": "why\n"},
        {"finished": True},
    ]
