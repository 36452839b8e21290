"""A CD image with two boot entries: GRUB and the Multiboot2 loader for BIOS, the EFI file for UEFI."""

import shutil
from pathlib import Path

from .. import paths, process, setup
from . import disk

_GRUB_FOLDERS = [Path("/usr/lib/grub/i386-pc"), Path("/usr/share/grub2/i386-pc")]
_GRUB_MODULES = ["biosdisk", "iso9660", "multiboot2", "vbe", "boot"]
# Built into GRUB's core image, so there is no menu and no wait.
_GRUB_SCRIPT = "multiboot2 /tutti/loader\nmodule2 --nounzip /tutti/archive\nboot\n"


def write_iso(efi_program: bytes, multiboot2_loader: Path, archive: bytes, output: Path) -> None:
    """Both entries boot the same archive."""
    xorriso, mkimage = (
        setup.tool("xorriso", "xorriso"),
        setup.tool("grub-mkimage", "grub-common", "grub-pc-bin"),
    )
    modules = setup.file([folder / "cdboot.img" for folder in _GRUB_FOLDERS], "grub-pc-bin").parent
    with paths.scratch() as scratch:
        files = scratch / "cd/tutti"
        files.mkdir(parents=True)
        shutil.copyfile(multiboot2_loader, files / "loader")
        (files / "archive").write_bytes(archive)
        disk.write_partition(efi_program, files / "uefi.img", fat32=False)
        (scratch / "script").write_text(_GRUB_SCRIPT)
        grub = ["-O", "i386-pc-eltorito", "-p", "/tutti", "-c", "script", "-o", "cd/tutti/bios.img"]
        process.run([mkimage, "-d", modules, *grub, *_GRUB_MODULES], "making GRUB's image", cwd=scratch)
        bios = ["-b", "tutti/bios.img", "-no-emul-boot", "-boot-load-size", "4", "-boot-info-table"]
        uefi = ["-eltorito-alt-boot", "-e", "tutti/uefi.img", "-no-emul-boot"]
        layout = ["-as", "mkisofs", "-quiet", "-r", "-V", "TUTTI", "-o", "cd.iso", *bios, *uefi, "cd"]
        process.run([xorriso, "-no_rc", *layout], "writing the ISO", cwd=scratch)
        shutil.move(scratch / "cd.iso", output)
