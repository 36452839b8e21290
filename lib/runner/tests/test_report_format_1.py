"""Logs and JSON that users have saved must stay readable. Never regenerate these two files."""

import json
from pathlib import Path

import pytest
from captures import parse

from runner.report import jsonfile

DATA = Path(__file__).with_name("data")


@pytest.mark.parametrize("name", ["format-1.log", "format-1.json"])
def test_a_saved_file_gives_the_saved_results(name):
    """The log is part of a serial console of `bench=all`, from an EFI image under QEMU."""
    [run] = parse((DATA / name).read_bytes())
    assert (run.machine["cores"], run.machine["emulated"], run.problems) == (4, True, [])
    assert (len(run.results), len(run.matrix), run.results[-1]["median"]) == (16, 4, 4_325_376)
    written = json.loads(jsonfile.render([run]))
    for key, value in json.loads((DATA / "format-1.json").read_text()).items():
        assert written[key] == value, key
