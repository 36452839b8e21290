"""An EFI system partition, and a GPT disk that holds one."""

import shutil
import struct
import uuid
import zlib
from pathlib import Path

from .. import paths, process, setup

_SECTOR, _MIB = 512, 1 << 20
_SYSTEM_PARTITION = uuid.UUID("c12a7328-f81f-11d2-ba4b-00a0c93ec93b")
_ENTRIES, _ENTRY_BYTES = 128, 128
_TABLE_SECTORS = _ENTRIES * _ENTRY_BYTES // _SECTOR
_FIRST_SECTOR = _MIB // _SECTOR
# Some firmware boots a disk only from FAT32, which cannot be smaller than 33 MiB.
_LEAST_FAT32_MIB = 40


def write_partition(program: bytes, output: Path, fat32: bool) -> None:
    """A FAT file system with `program` at the path that firmware tries on removable media."""
    mib = max(len(program) * 21 // 20 // _MIB + 2, _LEAST_FAT32_MIB if fat32 else 0)
    mformat, mcopy = setup.tool("mformat", "mtools"), setup.tool("mcopy", "mtools")
    # mtools gives `@@` and `:` in a path meanings of their own, so it sees only names of ours.
    with paths.scratch() as scratch:
        (scratch / "EFI/BOOT").mkdir(parents=True)
        (scratch / "EFI/BOOT/BOOTX64.EFI").write_bytes(program)
        # A cylinder of this geometry is 1 MiB.
        layout = [
            "-t",
            str(mib),
            "-h",
            "64",
            "-s",
            "32",
            *(["-F", "-H", str(_FIRST_SECTOR)] if fat32 else []),
        ]
        process.run([mformat, "-i", "fat", "-C", *layout, "-v", "TUTTI", "::"], "formatting", cwd=scratch)
        process.run([mcopy, "-i", "fat", "-s", "EFI", "::"], "copying the loader", cwd=scratch)
        shutil.move(scratch / "fat", output)


def write_disk(program: bytes, output: Path) -> None:
    """A whole disk that boots `program`."""
    with paths.scratch() as scratch:
        write_partition(program, scratch / "partition", fat32=True)
        partition = (scratch / "partition").read_bytes()
    end = _FIRST_SECTOR + len(partition) // _SECTOR
    last = end + _MIB // _SECTOR - 1
    name = "Tutti".encode("utf-16-le")
    entry = struct.pack("<16s16sQQ8x72s", _SYSTEM_PARTITION.bytes_le, _guid(), _FIRST_SECTOR, end - 1, name)
    table, disk = entry.ljust(_ENTRIES * _ENTRY_BYTES, b"\0"), _guid()

    def header(here: int, twin: int, table_at: int) -> bytes:
        usable = (2 + _TABLE_SECTORS, last - _TABLE_SECTORS - 1)
        rest = struct.pack(
            "<4xQQQQ16sQIII", here, twin, *usable, disk, table_at, _ENTRIES, _ENTRY_BYTES, zlib.crc32(table)
        )
        start = struct.pack("<8sII", b"EFI PART", 0x0001_0000, 92)
        checksum = struct.pack("<I", zlib.crc32(start + bytes(4) + rest))
        return (start + checksum + rest).ljust(_SECTOR, b"\0")

    # One partition of type 0xee over the whole disk keeps tools that know only MBRs away from it.
    protective = struct.pack("<446xB3sB3sII48xH", 0, b"\0\2\0", 0xEE, b"\xff\xff\xff", 1, last, 0xAA55)
    front = protective + header(1, last, 2) + table
    back = table + header(last, 1, last - _TABLE_SECTORS)
    output.write_bytes(front.ljust(_MIB, b"\0") + partition + back.rjust(_MIB, b"\0"))


def _guid() -> bytes:
    return uuid.uuid4().bytes_le
