//! Puts a program into a new memory: its segments, its dynamic linker, the vDSO and its stack.
//!
//! Nothing here touches the caller's own memory or descriptors, so `execve` can fail at any step and go on.

mod arguments;
mod error;
mod program;
mod segments;
mod stack;

pub use arguments::Arguments;
pub use error::LoadError;
pub use program::Program;
pub use stack::{STACK_TOP, grow_stack, stack_bytes};

use core::ops::Range;
use linux_raw_sys::auxvec::*;
use linux_raw_sys::errno::ENOMEM;
use tutti_arch::{Registers, cpu};
use tutti_executable::{Elf, Header};
use tutti_fs::OpenFile;
use tutti_memory::policy::Policy;
use tutti_memory::{Shared, UserMemory};
use tutti_vm::{PAGE, Place};

/// Where the vDSO is. Just above the stack, it needs no page table of its own.
pub const VDSO: u64 = STACK_TOP;
/// Where a position-independent program goes: in the first slot, with room for its break to grow.
const PIE_BASE: u64 = 1 << 36;

/// What a new program keeps of the thread that starts it.
#[derive(Clone, Copy)]
pub struct Settings {
    /// Its real and effective user, and its real and effective group.
    pub ids: [u32; 4],
    /// The soft `RLIMIT_STACK`.
    pub stack_limit: u64,
    /// The thread's memory policy.
    pub policy: Policy,
}

/// A program that is ready to run.
pub struct Loaded {
    /// Its memory.
    pub memory: Shared<UserMemory>,
    /// What its first thread starts with.
    pub registers: Registers,
    /// The number that the thread's policy has in that memory.
    pub policy: u8,
    /// The start of its file's name, ending with a zero.
    pub name: [u8; 16],
    /// What /proc tells of it.
    pub image: Shared<Image>,
}

/// Where a program came from, and where its parts were put.
pub struct Image {
    /// The ELF file; for a script, its interpreter.
    pub file: Shared<OpenFile>,
    /// From the first byte of its code to the last.
    pub code: Range<u64>,
    /// Its last segment, without the zeroes.
    pub data: Range<u64>,
    /// The strings of its arguments.
    pub arguments: Range<u64>,
    /// Those of its environment.
    pub environment: Range<u64>,
    /// Its first stack pointer.
    pub stack: u64,
    /// Its auxiliary vector.
    pub auxiliary: stack::Auxiliary,
}

impl Program {
    /// Maps it into a new memory. Its pages are read when they are first touched.
    pub fn load(&self, arguments: &Arguments, settings: &Settings) -> Result<Loaded, LoadError> {
        let memory = UserMemory::new().ok_or(ENOMEM)?;
        let policy = memory.policies().number(settings.policy).ok_or(ENOMEM)?;
        let (view, elf) = (memory.view(policy), &self.main.elf);

        // An address in the file plus its base is one in memory. The sums wrap where a file's own are the higher.
        let base = if elf.is_movable { PIE_BASE.wrapping_sub(elf.span.start) } else { 0 };
        segments::map(&view, &self.main, base)?;
        let end = base.wrapping_add(elf.span.end);
        *memory.heap.lock() = end..end;
        let (mut start, mut linker_base) = (base.wrapping_add(elf.entry), 0);
        if let Some(linker) = &self.linker {
            linker_base = segments::map_anywhere(&view, linker)?;
            start = linker_base.wrapping_add(linker.elf.entry);
        }
        if start >= STACK_TOP {
            return Err(tutti_executable::Error::BadLayout.into());
        }

        let layout = stack::Layout::new(arguments, &self.path, settings.stack_limit)?;
        let auxiliary = auxiliary_vector(elf, base, linker_base, &layout, settings.ids);
        layout.map(&view, elf.executable_stack)?;
        layout.fill(&view, &auxiliary)?;
        view.map_vdso(Place::Vacant(VDSO))?;

        let moved = |range: Range<u64>| base.wrapping_add(range.start)..base.wrapping_add(range.end);
        let image = Shared::new(Image {
            file: self.main.file.clone(),
            code: moved(elf.code()),
            data: moved(elf.data()),
            arguments: layout.arguments.clone(),
            environment: layout.environment.clone(),
            stack: layout.pointer,
            auxiliary,
        })?;
        let registers = Registers::for_program(start, layout.pointer);
        Ok(Loaded { memory, registers, policy, name: short_name(&self.path), image })
    }
}

fn auxiliary_vector(
    elf: &Elf,
    base: u64,
    linker_base: u64,
    stack: &stack::Layout,
    ids: [u32; 4],
) -> stack::Auxiliary {
    let [user, effective_user, group, effective_group] = ids.map(u64::from);
    [
        (AT_SYSINFO_EHDR, VDSO),
        (AT_HWCAP, cpu::hardware_capabilities().into()),
        (AT_PAGESZ, PAGE),
        (AT_CLKTCK, 100),
        (AT_PHDR, base.wrapping_add(elf.headers)),
        (AT_PHENT, Header::ENTRY_BYTES),
        (AT_PHNUM, elf.header_count.into()),
        (AT_BASE, linker_base),
        (AT_FLAGS, 0),
        (AT_ENTRY, base.wrapping_add(elf.entry)),
        (AT_UID, user),
        (AT_EUID, effective_user),
        (AT_GID, group),
        (AT_EGID, effective_group),
        (AT_SECURE, (user != effective_user || group != effective_group).into()),
        (AT_RANDOM, stack.random),
        (AT_HWCAP2, 0),
        (AT_EXECFN, stack.environment.end),
        (AT_PLATFORM, stack.platform()),
        (AT_NULL, 0),
    ]
    .map(|(key, value)| [key.into(), value])
}

fn short_name(path: &[u8]) -> [u8; 16] {
    let last = program::last_part(path);
    let (mut name, length) = ([0; 16], last.len().min(15));
    name[..length].copy_from_slice(&last[..length]);
    name
}
