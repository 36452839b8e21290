//! Page tables that are less forgiving than OVMF's.

use crate::say;
use tutti_base::PageSize;
use tutti_paging::{Flags, Mapper};
use uefi::boot::{self, AllocateType, PAGE_SIZE};
use uefi_raw::table::boot::{BootServices, MemoryDescriptor, MemoryType};
use x86::controlregs::{Cr4, cr3, cr3_write, cr4};
use x86::msr::{IA32_EFER, rdmsr, wrmsr};

const PAGE: u64 = PAGE_SIZE as u64;
const MAP_BYTES: u64 = 16 * PAGE;
const TABLES: u64 = 256;

/// Memory below 4 GiB: a five-level root, room for the memory map, and frames for tables.
#[derive(Clone, Copy)]
pub struct Workspace(u64);

impl Workspace {
    pub fn allocate() -> Self {
        let (low, pages) = (AllocateType::MaxAddress(u32::MAX.into()), 1 + MAP_BYTES / PAGE + TABLES);
        Self(
            boot::allocate_pages(low, MemoryType::BOOT_SERVICES_DATA, pages as usize)
                .expect("memory")
                .as_ptr() as u64,
        )
    }

    /// The root of tables that map only allocated memory, and only programs' code as executable.
    pub fn strict_tables(self, services: &BootServices) -> u64 {
        let map = self.0 + PAGE;
        let mut frames = (0..TABLES).map(|index| map + MAP_BYTES + index * PAGE);
        // SAFETY: the frames are the workspace's.
        let mut new_table =
            || frames.next().inspect(|&frame| unsafe { (frame as *mut u8).write_bytes(0, PAGE_SIZE) });
        let (mut bytes, mut key, mut entry_bytes, mut version) = (MAP_BYTES as usize, 0, 0, 0);
        // SAFETY: the buffer is the workspace's, and the root is a zeroed frame.
        let mut mapper = unsafe {
            assert!(
                (services.get_memory_map)(&mut bytes, map as _, &mut key, &mut entry_bytes, &mut version)
                    .is_success()
            );
            Mapper::new(new_table().expect("a root"), 0)
        };
        for address in (map..map + bytes as u64).step_by(entry_bytes) {
            // SAFETY: the firmware has just written a descriptor there.
            let entry = unsafe { &*(address as *const MemoryDescriptor) };
            let flags = match entry.ty {
                MemoryType::CONVENTIONAL => continue,
                MemoryType::LOADER_CODE => Flags::WRITE,
                _ => Flags::WRITE | Flags::NO_EXECUTE,
            };
            let (start, bytes) = (entry.phys_start, entry.page_count * PAGE);
            mapper.map(start, start, bytes, flags, PageSize::Large, &mut new_table).expect("enough tables");
        }
        mapper.root()
    }

    /// Moves to the tables at `root`, if any, and then perhaps to five levels.
    ///
    /// # Safety
    /// Boot services must have ended, and `root` must come from `strict_tables`.
    pub unsafe fn switch(self, root: Option<u64>, five_levels: bool) {
        // SAFETY: every mapping in use stays as it is. This program, the stack and the roots are below 4 GiB.
        unsafe {
            x86::irq::disable();
            if let Some(root) = root {
                wrmsr(IA32_EFER, rdmsr(IA32_EFER) | 1 << 11);
                cr3_write(root);
                say(format_args!("data is not executable"));
            }
            if five_levels {
                let top = &mut *(self.0 as *mut [u64; 512]);
                top.fill(0);
                top[0] = cr3() | (Flags::PRESENT | Flags::WRITE).bits();
                enter_five_levels(self.0);
                assert!(cr4().contains(Cr4::CR4_ENABLE_LA57));
                say(format_args!("paging has five levels"));
            }
        }
    }
}

/// Goes through 32-bit mode, the only place where the number of levels can change. QEMU keeps the upper
/// halves of the registers meanwhile.
#[unsafe(naked)]
unsafe extern "sysv64" fn enter_five_levels(root: u64) {
    core::arch::naked_asm!(
        "lea rax, [rip + 4f]",
        "push rax",
        "sub rsp, 8",
        "mov word ptr [rsp + 6], 23",
        "lgdt [rsp + 6]",
        "add rsp, 8",
        "lea rax, [rip + 3f]",
        "mov [rsp], eax",
        "mov dword ptr [rsp + 4], 0x08",
        "push 0x10",
        "lea rax, [rip + 2f]",
        "push rax",
        "retfq",
        ".code32",
        "2: mov eax, cr0",
        "btr eax, 31",
        "mov cr0, eax",
        "mov ecx, cr4",
        "bts ecx, 12",
        "mov cr4, ecx",
        "mov cr3, edi",
        "bts eax, 31",
        "mov cr0, eax",
        "retf",
        ".code64",
        "3: ret",
        "4: .quad 0, 0x00af9b000000ffff, 0x00cf9b000000ffff",
    )
}
