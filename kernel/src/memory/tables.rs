//! The kernel's own page tables: the upper half, which has one copy that all roots share.

use super::{FRAMEBUFFER, LARGE_OBJECTS, WINDOW, early, frames};
use crate::arch::mmu;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use spin::Once;
use tutti_base::{NodeId, NodeSet, PageSize, SpinLock};
use tutti_bootinfo::{Framebuffer, KERNEL_BASE};
use tutti_frames::{Frame, Placement, Request};
use tutti_paging::{Flags, Mapper, ROOT_LEVEL, Table, Translation};
use tutti_vm::PAGE;

struct Kernel {
    root: u64,
    /// No root entry changes after boot, so a copy of them stays right.
    upper_half: [u64; 256],
    /// A leaf lock: the heap maps pages while it holds locks of its own.
    mapper: SpinLock<Mapper>,
}

static KERNEL: Once<Kernel> = Once::new();
/// Tables of the large-object range. They are never freed, and the heap reuses its lowest addresses.
static HEAP_TABLES: AtomicU64 = AtomicU64::new(0);

fn kernel() -> &'static Kernel {
    KERNEL.get().expect("the tables are adopted first thing")
}

/// Takes over the loader's tables, and drops their lower half.
pub fn adopt() {
    let root = mmu::root();
    // SAFETY: the loader's tables are in the direct map and are never freed; only this mapper edits them.
    let (table, mut mapper) = unsafe { (Table::at(root, KERNEL_BASE), Mapper::new(root, KERNEL_BASE)) };
    table.0[..256].iter().for_each(|entry| entry.store(0, Relaxed));
    mmu::flush_everything();
    for (address, size) in [(LARGE_OBJECTS.start, PageSize::Huge), (WINDOW, PageSize::Small)] {
        mapper.prepare(address, size, &mut early::table).expect("the loader left these ranges empty");
    }
    let upper_half = core::array::from_fn(|index| table.0[256 + index].load(Relaxed));
    KERNEL.call_once(|| Kernel { root, upper_half, mapper: SpinLock::new(mapper) });
}

pub fn upper_half() -> &'static [u64; 256] {
    &kernel().upper_half
}

/// Leaves any program's address space.
pub fn use_kernel_root() {
    // SAFETY: it is the kernel's root, which lasts for ever.
    unsafe { mmu::set_root(kernel().root) };
}

/// The table that maps the window.
pub fn window_table() -> &'static Table {
    // SAFETY: `adopt` made every table on the way, and none is ever freed.
    let at = |entry| unsafe { Table::at(entry, KERNEL_BASE) };
    (1..=ROOT_LEVEL)
        .rev()
        .fold(at(kernel().root), |table, level| at(table.entry(WINDOW, level).load(Relaxed)))
}

pub fn translate(address: u64) -> Option<Translation> {
    kernel().mapper.lock().translate(address)
}

/// Maps a framebuffer, and returns it with its new address.
pub fn map_framebuffer(framebuffer: Framebuffer) -> Option<Framebuffer> {
    let end = framebuffer.address + u64::from(framebuffer.pitch) * u64::from(framebuffer.height);
    let pages = framebuffer.address & !(PAGE - 1)..end.next_multiple_of(PAGE);
    // With both addresses equally aligned, all but the ends gets large pages.
    let address = FRAMEBUFFER + framebuffer.address % PageSize::Large.bytes();
    let (bytes, flags) = (pages.end - pages.start, mmu::data_flags() | Flags::WRITE_COMBINING);
    let mut mapper = (bytes < PageSize::Huge.bytes() / 2).then(|| kernel().mapper.lock())?;
    mapper.map(address & !(PAGE - 1), pages.start, bytes, flags, PageSize::Large, &mut early::table).ok()?;
    Some(Framebuffer { address, ..framebuffer })
}

/// Maps a fresh frame of `node` at a vacant page of the large-object range.
pub fn map_heap_page(page: u64, node: NodeId) -> bool {
    let request = Request::kernel(PageSize::Small);
    frames::with_cache(|cache| {
        let Ok(frame) = cache.alloc(request.on(Placement::Bound(NodeSet::of(node)))) else { return false };
        let mut new_table = || {
            let table = cache.alloc(request.zeroed()).ok()?;
            HEAP_TABLES.fetch_add(1, Relaxed);
            Some(table.into_raw())
        };
        let mapper = &mut kernel().mapper.lock();
        let mapped = mapper
            .map(page, frame.address(), PAGE, mmu::data_flags(), PageSize::Small, &mut new_table)
            .is_ok();
        if mapped {
            _ = frame.into_raw()
        } else {
            cache.free(frame)
        }
        mapped
    })
}

/// Unmaps a page of the large-object range and frees its frame. Flushes nothing.
///
/// # Safety
/// [`map_heap_page`] must have mapped it, and nothing may use it again.
pub unsafe fn unmap_heap_page(page: u64) {
    let old = kernel().mapper.lock().unmap(page).expect("the heap unmaps only what it mapped");
    // SAFETY: the mapping owned the frame.
    frames::with_cache(|cache| cache.free(unsafe { Frame::from_raw(old.address, PageSize::Small) }));
}

pub fn heap_tables() -> u64 {
    HEAP_TABLES.load(Relaxed)
}
