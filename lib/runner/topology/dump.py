"""Gets raw tables out of `acpidump` text or a folder. Judging them is left to the kernel's parser."""

import codecs
import re
from pathlib import Path

from ..errors import UsageError

#: The MADT, SRAT and SLIT.
SIGNATURES = ("APIC", "SRAT", "SLIT")
#: The largest servers' dumps, with all of their AML, are a tenth of this.
MAX_DUMP_BYTES = 64 << 20
# More than the kernel accepts, so that it is the one to say so.
_MAX_TABLE_BYTES = 1 << 20

_HOW = "make one with `sudo acpidump > FILE`, or give a copy of /sys/firmware/acpi/tables"
_SIGNATURE = re.compile(r"[A-Z][A-Z0-9_!$ ]{3}")
_HEADING = re.compile(r"\s*(\S{4}|RSD PTR)\s+@\s+0x[0-9a-f]+\s*$", re.I)
# Bytes are one space apart. Two spaces end them, for the text column after that may look like hex too.
_ROW = re.compile(r"\s*([0-9a-f]{4,8}):\s+([0-9a-f]{2}(?:\s[0-9a-f]{2}(?!\S)){0,15})(?!\S)", re.I)


def read_tables(dump: Path) -> dict[str, bytes]:
    """Those of SIGNATURES that the dump has, which include the MADT."""
    try:
        tables = _from_folder(dump) if dump.is_dir() else from_text(_decode(_read_dump(dump)), str(dump))
    except OSError as error:
        raise UsageError(f"cannot read '{error.filename or dump}': {error.strerror}") from None
    if "APIC" not in tables:
        raise UsageError(f"'{dump}' has no APIC table (the MADT), which lists the cores; {_HOW}")
    return tables


def _from_folder(folder: Path) -> dict[str, bytes]:
    """Tables go by their contents, since sysfs, `acpidump -b` and `acpixtract` each name them otherwise."""
    found: dict[str, tuple[Path, bytes]] = {}
    for path in sorted(path for path in folder.iterdir() if path.is_file()):
        named = path.name[:4].upper()
        try:
            with path.open("rb") as file:
                table = file.read(_MAX_TABLE_BYTES)
        except PermissionError:
            if named in SIGNATURES:
                raise
            continue
        signature = table[:4].decode("latin-1")
        # Text that starts with the same four letters has no NUL where a table has its length.
        if signature in SIGNATURES and b"\0" in table[4:8]:
            other, earlier = found.setdefault(signature, (path, table))
            if earlier != table:
                raise UsageError(f"'{other}' and '{path}' are different {signature} tables; keep one of them")
    tables = {signature: table for signature, (_, table) in found.items()}
    # A file with a table's own name is that table, however damaged, and must not pass for a missing one.
    for path in sorted(folder.iterdir()):
        signature = path.name.upper().removesuffix(".DAT")
        if signature in SIGNATURES and signature not in tables and path.is_file():
            with path.open("rb") as file:
                tables[signature] = file.read(_MAX_TABLE_BYTES)
    return tables


def _read_dump(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(MAX_DUMP_BYTES + 1)
    if len(data) > MAX_DUMP_BYTES:
        raise UsageError(f"'{path}' is no ACPI dump: it is larger than {MAX_DUMP_BYTES >> 20} MiB")
    if data[:4].decode("latin-1") in SIGNATURES and data[6:8] == b"\0\0":
        raise UsageError(f"'{path}' is one raw table; give the folder that holds it and the others")
    return data


def _decode(data: bytes) -> str:
    """All that matters in a dump is ASCII, so any code page will do; only wider encodings need telling."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[1::2].count(0) > len(data) // 4:
        encoding = "utf-16-le"
    elif data[::2].count(0) > len(data) // 4:
        encoding = "utf-16-be"
    else:
        encoding = "utf-8"
    return data.decode(encoding, errors="replace").replace("\ufeff", "")


def from_text(text: str, name: str) -> dict[str, bytes]:
    """The wanted tables in `acpidump` text. Lines that are neither heading nor row are passed over."""
    sections: list[tuple[str, int, bytearray]] = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        if heading := _HEADING.match(line):
            sections.append((heading[1].upper(), number, bytearray()))
        elif row := _ROW.match(line):
            offset, data = int(row[1], 16), bytes.fromhex("".join(row[2].split()))
            start = data[:4].decode("latin-1")
            # A table starts with its own signature, so it can be found even if its heading was lost.
            if offset == 0 and _SIGNATURE.fullmatch(start):
                sections.append((start, number, bytearray()))
            if not sections:
                continue
            signature, _, table = sections[-1]
            # Other tables may have been cut down, but offsets that go back belong to one that lost its start.
            if offset < len(table) or (offset > len(table) and signature in SIGNATURES):
                raise UsageError(
                    f"'{name}', line {number}: the {signature} table goes on at offset {offset:04X}, "
                    f"not {len(table):04X}; a line before it is damaged or missing"
                )
            table += data
    if not sections:
        raise UsageError(f"'{name}' is no ACPI dump; {_HOW}")
    tables: dict[str, bytes] = {}
    for signature, number, table in sections:
        if signature in SIGNATURES and table and tables.setdefault(signature, bytes(table)) != table:
            raise UsageError(
                f"'{name}', line {number}: a second, different {signature} table; keep one of them"
            )
    # A heading with no rows is a table that was cut off, not one that the machine lacks.
    return {signature: b"" for signature, _, _ in sections if signature in SIGNATURES} | tables
