"""Boot images: a self-contained EFI file, a GPT disk around it, and an ISO for UEFI and BIOS."""

from .formats import FORMATS, MULTIBOOT2_LOADER, UEFI_LOADER, write
from .rehearsal import AWKWARD_FIRMWARE

#: What a folder made by `./run.py dist` needs in order to write and rehearse images.
LOADERS = (UEFI_LOADER, MULTIBOOT2_LOADER, AWKWARD_FIRMWARE)

__all__ = ["FORMATS", "LOADERS", "write"]
