"""A dirty capture reads as the clean one, and damage is named and never misread."""

import codecs
import json
import re

import pytest
from captures import MACHINE, RESULTS, boot, parse, record, result, signed
from hypothesis import given, settings
from hypothesis import strategies as st

from runner.errors import UsageError
from runner.report import csvfile, jsonfile, terminal

CLEAN = boot()
LINES = CLEAN.splitlines(keepends=True)
fuzz = settings(max_examples=300, deadline=None, database=None)


def each_line(change):
    return "".join(map(change, LINES))


DIRTY = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "no newlines": CLEAN.replace("\n", ""),
    "utf-8 bom": codecs.BOM_UTF8 + CLEAN.encode(),
    **{name: ("é ☃\n" + CLEAN).encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "appended by powershell": CLEAN[:400].encode() + CLEAN[400:].encode("utf-16"),
    "nul": b"\0" * 100_000 + CLEAN.replace("e", "\0e").encode(),
    "chatter": b"\x1b[2J\x1b[01;01H\x1b[=3h\xc9\xcd\xbb {PXE} @ #1\r\nBdsDxe: "
    + CLEAN.encode()
    + b"\xffShell> ",
    "colours": CLEAN.replace(",", "\x1b[1;37;40m,").replace(":", ":\x1b(B\x1b7\x1b]0;title\x07"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "lone escape": CLEAN.replace("@", "\x1b@"),
    "timestamps": each_line(lambda line: "[2026-01-02 03:04:05.678] " + line),
    "syslog": each_line(lambda line: "Jan  2 03:04:05 bmc conserver[1]: " + line[:-1] + "#015\n"),
    "wrapped": re.sub(r"(.{80})", "\\1\r\n", CLEAN),
    "wrapped with cursor moves": re.sub(r"(.{37})", "\\1\x1b[25;01H\r\n", CLEAN),
    "prompt": "root@tutti:~# ipmitool sol activate\n" + CLEAN + "root@tutti:~# exit\n",
    "starts with a brace": "{ firmware\n" + CLEAN,
    "sent twice": each_line(lambda line: line * 2),
    "earlier boot without results": "".join(LINES[:3]) + CLEAN + "".join(LINES[:2]),
    "long line": "x" * 3_000_000 + "".join(LINES[2:]),
    "future type": CLEAN.replace(LINES[3], LINES[3] + record("weather", sunny=True)),
}


def test_the_clean_capture():
    [run] = parse(CLEAN)
    assert (run.machine, run.results, run.problems) == (MACHINE, RESULTS, [])
    assert [cell["median"] for cell in run.matrix] == [11, 77]
    assert run.counters[0]["values"] == {"refills": 1234}


@pytest.mark.parametrize("name", DIRTY)
def test_a_dirty_capture_reads_as_the_clean_one(name):
    assert parse(DIRTY[name]) == parse(CLEAN)
    assert len(DIRTY[name]) > 100_000 or parse(DIRTY[name], piece=1) == parse(CLEAN)


@pytest.mark.parametrize(
    ("damaged", "why"),
    [
        (LINES[5].replace("6.0", "9.0"), "its checksum is wrong"),
        (LINES[5][:70] + "\n", "its end is missing"),
        (LINES[5][:70], "its end is missing"),
        (LINES[5][:-3] + "\n", "its end is missing"),
        (LINES[5][3:], "its start is missing"),
        (LINES[5][:70] + "[  1.000000] WARN  x\n" + LINES[5][70:], "its checksum is wrong"),
    ],
)
def test_a_damaged_record_is_named_and_left_out(damaged, why):
    [run] = parse(CLEAN.replace(LINES[5], damaged))
    assert run.results == RESULTS[:2] + RESULTS[3:]
    assert run.problems == [f"line 6: left out a damaged record (heap.pair): {why}"]


@pytest.mark.parametrize(
    "change",
    [
        {"median": "6"},
        {"median": None},
        {"median": float("nan")},
        {"median": 99},
        {"cores": True},
        {"min": -1},
    ],
)
def test_a_record_with_a_good_checksum_and_a_bad_figure_is_left_out(change):
    [run] = parse(boot([RESULTS[0], RESULTS[2] | change]))
    assert run.results == RESULTS[:1]
    assert "line 5: left out" in run.problems[0]


def test_a_record_of_a_later_format_is_not_guessed_at():
    later = signed(json.dumps({"format": 2, "type": "result", **result("x", 1)}))
    [run] = parse(CLEAN + later)
    assert run.results == RESULTS
    assert "format 2" in run.problems[0]


def test_boots_stay_apart_even_when_their_edges_are_lost():
    slower = [each | {"median": each["max"]} for each in RESULTS]
    second = boot(slower).splitlines(keepends=True)
    for capture in (LINES + second, LINES[:-1] + second, LINES[:-1] + second[3:], LINES + second[3:]):
        assert [run.results for run in parse("".join(capture))] == [RESULTS, slower]
    first, other = parse("".join(LINES[:4] + second[:2] + second[4:]))
    assert (first.results, other.results, other.machine) == (RESULTS[:1], slower[1:], {})


def test_a_capture_cut_anywhere_gives_its_whole_records_and_says_so():
    for cut in range(len("".join(LINES[:4])), len(CLEAN) - 1):
        [run] = parse(CLEAN[:cut])
        assert run.results == RESULTS[: CLEAN[: cut + 1].count("\n") - 3]
        assert "cut off" in run.problems[-1]


def test_a_failed_audit_is_passed_on():
    [run] = parse("".join(LINES[:-1]) + record("summary", replicas_agree=True, leaked_frames=3))
    assert run.problems == ["the kernel failed its audit after this run"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("capture", [CLEAN, CLEAN + CLEAN[:-9]], ids=["one run", "two runs"])
def test_json_reads_back_as_it_was_written(encoding, capture):
    runs = parse(capture)
    assert parse(jsonfile.render(runs).replace("\n", "\r\n").encode(encoding)) == runs


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ("benchmark,median\nx,1\n", "neither a console log"),
        ("[loader] x\ntutti: error: unknown benchmark 'x'\n", "stopped with: unknown benchmark 'x'"),
        (LINES[-1], "was bench= on its command line"),
        (LINES[3][:90], "line 1: left out a damaged record (frames.repeat)"),
        ('{"format": 1,\n"results": [', "not valid JSON: line 2"),
        ('{"format": 1, "nodes": []}', "no list of 'results'"),
        ('{"format": 2, "results": []}', "has format 2"),
        ('{"format": 1, "results": [{"benchmark": "x"}]}', "results[0]: its 'subject' is missing"),
        ('{"a":' * 100_000, "too deep"),
        (b'{"a": "\xe9"}', "save it as UTF-8"),
    ],
    ids=range(11),
)
def test_an_input_without_results_says_why(text, cause):
    with pytest.raises(UsageError, match=re.escape(cause)):
        parse(text)


def test_json_with_only_the_promised_keys_and_any_spelling_of_numbers():
    [run] = parse(json.dumps({"format": 1.0, "machine": {}, "results": [result("x", 2e3, cores=2.0)]}))
    assert terminal.render([run]).split()[-7:] == ["x", "tutti", "ns", "2", "2,000", "1,000", "4,000"]


def read_and_render(capture, piece=1 << 16):
    try:
        runs = parse(capture, piece)
    except UsageError:
        return []
    for module in (terminal, csvfile, jsonfile):
        module.render(runs).encode()
    return runs


noise = st.binary(max_size=6) | st.sampled_from([b"@tutti ", b"} #", b"\x1b[", b"\n", b"7", b'"', b"{"])


@fuzz
@given(
    st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 9), noise), max_size=4), st.integers(1, 999)
)
def test_no_damage_changes_a_figure_or_costs_an_untouched_record(edits, piece):
    data = bytearray(CLEAN.encode())
    for at, length, instead in edits:
        data[at : at + length] = instead
    found = [each for run in read_and_render(bytes(data), piece) for each in run.results]
    assert all(each in RESULTS for each in found)
    assert all(each in found for each in RESULTS if ("\n" + record("result", **each)).encode() in data)


plain = st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=4)
anything = st.recursive(
    plain, lambda each: st.lists(each) | st.dictionaries(st.text(max_size=2), each), max_leaves=4
)
FIELDS = [
    *RESULTS[0],
    *MACHINE,
    "nodes",
    "clock_hz",
    "machine_nodes",
    "values",
    "node",
    "reason",
    "runs",
    "type",
]


@fuzz
@given(
    st.sampled_from(["result", "matrix", "counters", "skipped", "machine", "summary"]),
    st.dictionaries(st.sampled_from(FIELDS), anything, max_size=3),
)
def test_no_field_of_any_type_causes_a_crash(kind, fields):
    sound = result("x", 1, from_node=0, to_node=0, source="s", values={}, reason="r")
    odd = record(kind, **sound | fields)
    assert read_and_render(CLEAN + odd + LINES[4])[0].results == RESULTS
    whole = {"format": 1, "machine": fields, "results": [sound | fields, RESULTS[0]], "counters": [fields]}
    read_and_render(json.dumps(whole | fields))
