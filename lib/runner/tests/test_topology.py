"""`topology` and its reading of dumps. lib/topology tests what the tables mean."""

import json
import os
import struct
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from runner import cli, paths
from runner.errors import UsageError
from runner.topology import dump

GIB = 1 << 30
REAL = Path(os.environ.get("TUTTI_ACPI_DIR", paths.ROOT / "../shared/acpi"))


def table(signature, body):
    data = bytearray(struct.pack("<4sIB27x", signature.encode(), 36 + len(body), 3) + body)
    data[9] = -sum(data) % 256
    return bytes(data)


TABLES = {
    "APIC": table("APIC", bytes(8) + b"".join(struct.pack("<4BI", 0, 8, 0, id, 1) for id in (0, 1, 8))),
    "SRAT": table(
        "SRAT",
        bytes(12)
        + b"".join(struct.pack("<4BI8x", 0, 16, domain, id, 1) for domain, id in ((1, 0), (1, 1), (2, 8)))
        + struct.pack("<BBI2xQQ4xI8x", 1, 40, 1, 0, 3 * GIB, 1),
    ),
    "SLIT": table("SLIT", struct.pack("<Q9B", 3, 0, 0, 0, 0, 10, 21, 0, 22, 10)),
}


def as_text(tables):
    lines = []
    for signature, data in tables.items():
        lines.append(f"{signature} @ 0x000000007FFE0000")
        for offset in range(0, len(data), 16):
            row = data[offset : offset + 16]
            shown = "".join(chr(byte) if 32 <= byte < 127 else "." for byte in row)
            lines.append(f"    {offset:04X}: {row.hex(' ').upper():47}  {shown}")
        lines.append("")
    return "\n".join(lines) + "\n"


TEXT = as_text({"DSDT": table("DSDT", b"SRAT @ 0x0 AB CD"), **TABLES, "HPET": table("HPET", bytes(20))})


def topology(source, tmp_path):
    assert cli.main(["topology", str(source), "--json", str(tmp_path / "out.json")]) == 0
    found = json.loads((tmp_path / "out.json").read_text())
    assert found["format"] == 1
    return found


def test_the_table_and_the_json(tmp_path, capfd):
    (tmp_path / "a, é.txt").write_text(TEXT)
    nodes = topology(tmp_path / "a, é.txt", tmp_path)["nodes"]
    assert [(n["domain"], n["cores"], n["memory_bytes"], n["distances"]) for n in nodes] == [
        (1, 2, 3 * GIB, [10, 21]),
        (2, 1, 0, [22, 10]),
    ]
    assert capfd.readouterr().out.splitlines() == [
        "2 nodes, 3 cores, 3.0 GiB in SRAT ranges, which may span holes",
        "node  domain  cores             memory  distances  APIC ids",
        "   0       1      2            3.0 GiB  10 21      0-1",
        "   1       2      1  none, uses node 0  22 10      8",
    ]


@pytest.mark.parametrize(
    "saved",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n", " \n\n")),
        TEXT.lower().encode(),
        TEXT.replace("    ", "\t", 1).replace(": ", ":\u00a0").encode(),
        f"josé@server:~$ sudo acpidump\nFirmware Warning (ACPI): ...\n{TEXT}$ ".encode("latin-1"),
        "".join(line for line in TEXT.splitlines(True) if " @ 0x0000" not in line).encode(),
        (TEXT + TEXT).encode(),
    ],
    ids=lambda saved: str(len(saved)),
)
def test_a_dump_as_people_save_it_reads_the_same(tmp_path, saved):
    (tmp_path / "dump").write_bytes(saved)
    assert dump.read_tables(tmp_path / "dump") == TABLES


@pytest.mark.parametrize("name", ["{}", "{}.dat", "table of {}1.bin"])
def test_a_folder_goes_by_contents(tmp_path, name):
    (tmp_path / "dynamic").mkdir()
    (tmp_path / "SRAT notes.txt").write_text("SRAT is the interesting one")
    for signature, data in TABLES.items():
        (tmp_path / name.format(signature.lower())).write_bytes(data)
    assert dump.read_tables(tmp_path) == TABLES


@pytest.mark.parametrize("srat", [b"", TABLES["SRAT"][:-3], TABLES["SRAT"][:-1] + b"\1"])
@pytest.mark.parametrize("form", ["text", "folder"])
def test_a_damaged_table_warns_and_falls_back(tmp_path, capfd, srat, form):
    tables = TABLES | {"SRAT": srat}
    if form == "text":
        (tmp_path / form).write_text(as_text(tables))
    else:
        (tmp_path / form).mkdir()
        for signature, data in tables.items():
            (tmp_path / form / signature).write_bytes(data)
    found = topology(tmp_path / form, tmp_path)
    assert [node["cores"] for node in found["nodes"]] == [3]
    assert "SRAT has a bad" in found["warnings"][0] and found["warnings"][0] in capfd.readouterr().err


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (None, "No such file"),
        (b"", "is no ACPI dump"),
        (bytes(range(256)) * 9, "is no ACPI dump"),
        (TABLES["SRAT"], "one raw table"),
        (as_text({"SRAT": TABLES["SRAT"]}).encode(), "has no APIC table"),
        (
            as_text(TABLES).replace("0010:", "0010;", 1).encode(),
            "line 4: the APIC table goes on at offset 0020",
        ),
        # With both its heading and its signature damaged, the SLIT once passed for absent.
        (TEXT.replace("SLIT @", "SLIT").replace("53 4C 49 54", "53 4C 49 5").encode(), "damaged or missing"),
        ((TEXT + as_text({"SLIT": table("SLIT", bytes(8))})).encode(), "a second, different SLIT"),
        (
            as_text(
                {
                    "APIC": table(
                        "APIC",
                        bytes(8) + b"".join(struct.pack("<BB2xII4x", 9, 16, id, 1) for id in range(1025)),
                    )
                }
            ).encode(),
            "more than 1024 cores",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_dump_that_is_no_dump_gets_one_line(tmp_path, capfd, contents, cause):
    if contents is not None:
        (tmp_path / "dump").write_bytes(contents)
    assert cli.main(["topology", str(tmp_path / "dump")]) == 2
    output = capfd.readouterr()
    assert cause in output.err.splitlines()[-1] and output.out == ""


def test_the_dump_is_not_overwritten_or_read_for_ever(tmp_path):
    (tmp_path / "dump").write_text(TEXT)
    assert cli.main(["topology", str(tmp_path / "dump"), "--json", str(tmp_path / "dump")]) == 2
    assert (tmp_path / "dump").read_text() == TEXT
    os.truncate(tmp_path / "dump", 100 * GIB)
    with pytest.raises(UsageError, match="larger than 64 MiB"):
        dump.read_tables(tmp_path / "dump")


@given(
    st.dictionaries(
        st.sampled_from(dump.SIGNATURES), st.binary() | st.text("0A :@x").map(str.encode), min_size=1
    )
)
def test_any_tables_come_back_from_text(bodies):
    tables = {signature: table(signature, body) for signature, body in bodies.items()}
    assert dump.from_text(as_text(tables), "dump") == tables


@given(st.integers(0, len(TEXT)), st.integers(0, 200), st.text("0A: @x\n\r\t") | st.text())
def test_any_edit_gives_tables_or_one_line(start, removed, added):
    try:
        tables = dump.from_text(TEXT[:start] + added + TEXT[start + removed :], "dump")
    except UsageError as error:
        assert "\n" not in str(error)
    else:
        assert sum(tables.get(signature) == data for signature, data in TABLES.items()) >= 1


DELL = ([1, 2, 3, 4], 20, [17, 16, 16, 16], [10, 20, 30, 20])


@pytest.mark.skipif(not REAL.is_dir(), reason="no ACPI tables of real machines; set TUTTI_ACPI_DIR")
@pytest.mark.parametrize(
    ("name", "domains", "cores", "gib", "distances"),
    [
        ("dell-poweredge-r820", *DELL),
        ("dell-poweredge-r820.acpidump.txt", *DELL),
        ("supermicro-h8qg6-a", list(range(8)), 8, [32, 16] * 4, [10, 16, 16, 22, 16, 22, 16, 22]),
        ("supermicro-h8dgu", [0, 1, 2, 3], 6, [36, 0, 0, 36], [10, 16, 16, 16]),
        ("hp-dl360-g7", [0, 1], 8, [96, 96], [10, 20]),
        ("supermicro-x8dtn", [0, 1], 12, [48, 72], [10, 21]),
        ("supermicro-x10dai", [0, 1], 20, [80, 80], [10, 21]),
        ("depo-super-server-1node", [0], 6, [128], [10]),
    ],
)
def test_real_machines(tmp_path, name, domains, cores, gib, distances):
    found = topology(REAL / name, tmp_path)
    nodes = [(node["domain"], node["cores"], round(node["memory_bytes"] / GIB)) for node in found["nodes"]]
    assert nodes == [(domain, cores, size) for domain, size in zip(domains, gib, strict=True)]
    assert (found["nodes"][0]["distances"], found["warnings"]) == (distances, [])
