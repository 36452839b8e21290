"""Builds the loaders that a format needs, and writes the image."""

from pathlib import Path

from .. import build, paths
from ..payload import Payload
from . import archive, disk, efi, iso

FORMATS = ("efi", "usb", "iso")
UEFI_LOADER = build.Binary("tutti-bootloader", "tutti-uefi", build.UEFI, ("uefi",))
MULTIBOOT2_LOADER = build.Binary("tutti-bootloader", "tutti-multiboot2", build.BARE, ("multiboot2",))


def write(format: str, payload: Payload, output: Path) -> None:
    """Writes one of FORMATS. A file that is at `output` already stays until the new one is whole."""
    contents = archive.of(payload)
    program = efi.embed(build.binary(UEFI_LOADER).read_bytes(), contents)
    with paths.replacing(output) as partial:
        if format == "efi":
            partial.write_bytes(program)
        elif format == "usb":
            disk.write_disk(program, partial)
        else:
            iso.write_iso(program, build.binary(MULTIBOOT2_LOADER), contents, partial)
