"""Boot images: a self-contained EFI file, a GPT disk around it, and an ISO for UEFI and BIOS."""

from .formats import CHECK_CMDLINE, FORMATS, MULTIBOOT2_LOADER, UEFI_LOADER, write

#: What a folder made by `./run.py dist` needs in order to write images.
LOADERS = (UEFI_LOADER, MULTIBOOT2_LOADER, CHECK_CMDLINE)

__all__ = ["FORMATS", "LOADERS", "write"]
