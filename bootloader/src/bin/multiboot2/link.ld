ENTRY(tutti_multiboot2_entry)

SECTIONS {
    . = 2M;
    tutti_loader_start = .;
    /* GRUB looks for the header in the first 32 KiB of the file. */
    .text : { KEEP(*(.multiboot2)) *(.text .text.*) }
    .rodata : ALIGN(4K) { *(.rodata .rodata.*) }
    .data : ALIGN(4K) { *(.data .data.* .got .got.*) }
    .bss : ALIGN(4K) { *(.bss .bss.*) }
    tutti_loader_end = .;
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
