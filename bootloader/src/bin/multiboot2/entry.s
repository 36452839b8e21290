.section .multiboot2, "a"
.balign 8
.Lheader:
    .long 0xe85250d6, 0, .Lheader_end - .Lheader
    .long 0x100000000 - 0xe85250d6 - (.Lheader_end - .Lheader)
    // An optional framebuffer of 1024 by 768 by 32, which every BMC can show.
    .short 5, 1
    .long 20, 1024, 768, 32
.balign 8
    .short 0, 0
    .long 8
.Lheader_end:

// GRUB enters in 32-bit mode with paging off, eax a magic number and ebx the boot information.
.text
.code32
.global tutti_multiboot2_entry
tutti_multiboot2_entry:
    cli
    cld
    mov $.Lstack_top, %esp
    mov %eax, %edi
    mov %ebx, %esi

    // Map the first 4 GiB to themselves with 2 MiB pages. The MTRRs keep devices uncached.
    movl $.Lpointers + {TABLE}, .Lroot
    xor %ecx, %ecx
1:  mov %ecx, %eax
    shl $12, %eax
    add $.Ldirectories + {TABLE}, %eax
    mov %eax, .Lpointers(, %ecx, 8)
    inc %ecx
    cmp $4, %ecx
    jb 1b
    xor %ecx, %ecx
2:  mov %ecx, %eax
    shl $21, %eax
    or ${LARGE_PAGE}, %eax
    mov %eax, .Ldirectories(, %ecx, 8)
    inc %ecx
    cmp $4 * 512, %ecx
    jb 2b

    mov $.Lroot, %eax
    mov %eax, %cr3
    mov ${CR4}, %eax
    mov %eax, %cr4
    mov ${EFER}, %ecx
    rdmsr
    or ${LONG_MODE}, %eax
    wrmsr
    mov ${CR0}, %eax
    mov %eax, %cr0
    lgdt .Lfirst_gdt_pointer
    ljmp $0x08, $3f
.code64
3:  mov $0x10, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss
    mov $.Lstack_top, %esp
    call {main}

.section .rodata
.balign 8
.Lfirst_gdt:
    .quad 0
    .quad 0x00af9b000000ffff // 0x08: 64-bit code
    .quad 0x00cf93000000ffff // 0x10: data
.Lfirst_gdt_pointer:
    .short .Lfirst_gdt_pointer - .Lfirst_gdt - 1
    .long .Lfirst_gdt

.bss
.balign 4096
.Lroot:
    .skip 4096
.Lpointers:
    .skip 4096
.Ldirectories:
    .skip 4 * 4096
    .skip 256 * 1024
.Lstack_top:
.text
