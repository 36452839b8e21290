"""Puts an archive into an EFI program, as one more section that the firmware loads along with it."""

import struct

from ..errors import SetupError

#: bootloader/src/embedded.rs looks for this name.
_NAME = b".tutti"
_SECTION = struct.Struct("<8sIIII12xI")
_READ_ONLY_DATA = 0x4000_0040
# Offsets from the "PE" signature.
_SECTION_COUNT, _OPTIONAL_HEADER_SIZE, _OPTIONAL_HEADER = 6, 20, 24
_ALIGNMENTS, _IMAGE_SIZE = 56, 80


def embed(program: bytes, archive: bytes) -> bytes:
    """`program` with `archive` in it. The result is an ordinary PE file, so it can be signed."""
    image = bytearray(program)
    (pe,) = struct.unpack_from("<I", image, 0x3C)
    (count,) = struct.unpack_from("<H", image, pe + _SECTION_COUNT)
    (optional_size,) = struct.unpack_from("<H", image, pe + _OPTIONAL_HEADER_SIZE)
    memory_alignment, file_alignment = struct.unpack_from("<II", image, pe + _ALIGNMENTS)
    address, headers_size = struct.unpack_from("<II", image, pe + _IMAGE_SIZE)
    entry = pe + _OPTIONAL_HEADER + optional_size + count * _SECTION.size
    if entry + _SECTION.size > headers_size:
        raise SetupError("the linker left no room for another section in the loader's headers")

    image += bytes(-len(image) % file_alignment)
    stored = archive + bytes(-len(archive) % file_alignment)
    _SECTION.pack_into(image, entry, _NAME, len(archive), address, len(stored), len(image), _READ_ONLY_DATA)
    struct.pack_into("<H", image, pe + _SECTION_COUNT, count + 1)
    struct.pack_into("<I", image, pe + _IMAGE_SIZE, address + len(archive) + -len(archive) % memory_alignment)
    return bytes(image) + stored
