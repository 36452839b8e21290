// Position independent: under five-level paging all of it is copied to the start of the low pages.
.text
.global tutti_leave_five_levels, tutti_enter_kernel, tutti_switch_end

// rdi: the low pages.
tutti_leave_five_levels:
    lea rax, [rdi + {FIVE_LEVELS}]
    mov cr3, rax
    // Go on in the copy, which these tables make executable.
    lea rax, [rip + .Lin_copy]
    lea rcx, [rip + tutti_leave_five_levels]
    sub rax, rcx
    add rax, rdi
    jmp rax
.Lin_copy:
    // The stack ends where the five-level root starts.
    lea rsp, [rdi + {FIVE_LEVELS}]
    lea rax, [rip + .Lgdt]
    push rax
    sub rsp, 8
    mov word ptr [rsp + 6], 31
    lgdt [rsp + 6]
    mov eax, 0x18
    mov ds, eax
    mov es, eax
    mov ss, eax
    // Two far returns: first to 32-bit code, and from there back to 64-bit code.
    lea rax, [rip + .Lfour_levels]
    mov [rsp], eax
    mov dword ptr [rsp + 4], 0x08
    push 0x10
    lea rax, [rip + .Lcompatibility_mode]
    push rax
    retfq
.code32
.Lcompatibility_mode:
    mov eax, cr0
    btr eax, {PAGING}
    mov cr0, eax
    mov ecx, cr4
    btr ecx, {LA57}
    mov cr4, ecx
    lea ecx, [edi + {FOUR_LEVELS}]
    mov cr3, ecx
    bts eax, {PAGING}
    mov cr0, eax
    retf
.code64
.Lfour_levels:
    // The upper halves of registers are undefined after 32-bit mode; this clears rdi's.
    add edi, {ENTRY}

// rdi: the Entry, which the kernel's tables may not map, so it is read first.
tutti_enter_kernel:
    mov rax, [rdi + {ROOT}]
    mov rsp, [rdi + {STACK}]
    mov rcx, [rdi + {ADDRESS}]
    mov rdi, [rdi + {INFO}]
    mov cr3, rax
    mov rax, cr4
    bts rax, {GLOBAL_PAGES}
    mov cr4, rax
    // A null frame pointer and return address end every backtrace.
    xor ebp, ebp
    push 0
    jmp rcx

// The descriptors are marked accessed already, because their page is read-only.
.Lgdt:
    .quad 0
    .quad 0x00af9b000000ffff // 0x08: 64-bit code
    .quad 0x00cf9b000000ffff // 0x10: 32-bit code
    .quad 0x00cf93000000ffff // 0x18: data
tutti_switch_end:
    .byte 0
