//! The `vspace.*` workloads: one replicated address space, changed 4 KiB at a time from every core.
//!
//! They measure the logs, the replicas and their page tables alone. No core runs on the address space, so
//! there is no TLB to flush, and its pages need no frames. `vm.*` adds both, and the system call.

use crate::{Bench, Error, Worker};
use alloc::vec::Vec;
use core::ops::Range;
use tutti_base::PageSize;
use tutti_vm::{
    Access, AddressSpace, Attributes, Caller, Change, Fill, Logs, NodeAllocator, PAGE, Place, Rights,
};

/// The benchmarks that [`run`] runs.
pub const NAMES: &[&str] =
    &["vspace.map", "vspace.protect", "vspace.unmap", "vspace.fault", "vspace.resolve", "vspace.contended"];

/// What the `vspace.*` and `detalloc.*` workloads need from a kernel.
pub trait Target: Sync {
    /// Where page tables come from.
    type Tables: NodeAllocator + Clone;

    /// The logs that the kernel's processes use.
    fn logs(&self) -> &Logs<Self::Tables>;

    /// The allocator that those logs were given.
    fn tables(&self) -> Self::Tables;
}

/// Pages for each core, and the least under emulation: well above the 512 operations that a replica may lag,
/// so that a sample includes the other replicas' work.
const PAGES: usize = 32_768;
const FEWEST_PAGES: usize = 2_048;
/// Where `vspace.contended` puts all cores' pages: in one slot, so on one log.
const COMMON_ADDRESSES: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Map,
    Protect,
    Unmap,
    Fault,
    Resolve,
    MapInOneSlot,
}

/// Runs the workloads on an address space of their own.
pub fn run<A: NodeAllocator>(bench: &Bench<'_>, logs: &Logs<A>) {
    use Operation::*;
    let pages = bench.scaled(PAGES).max(FEWEST_PAGES);
    for (name, operation) in NAMES.iter().zip([Map, Protect, Unmap, Fault, Resolve, MapInOneSlot]) {
        match AddressSpace::new(logs, 0, &[0; _]) {
            Ok(space) => {
                let sample = |worker: &mut Worker<'_>| {
                    let replica = logs.nodes().iter().position(|&node| node == worker.node()).unwrap_or(0);
                    let caller = Detached { core: worker.core().index(), replica };
                    let mut own = Pages { space: &space, caller, operation, mapped: Vec::new() };
                    own.prepare(pages)?;
                    worker.time(pages, || (0..pages).try_for_each(|page| own.operate(page)))??;
                    own.prepare(pages / 8)?;
                    worker.sync()?;
                    (0..pages / 8).try_for_each(|page| worker.probe(|| own.operate(page)))?;
                    worker.sync()
                };
                bench.sweep(name, &[("tutti", &sample)]);
            }
            Err(why) => bench.skip(name, "tutti", 1, why.into()),
        }
    }
}

/// One core's pages. They are unmapped when it is dropped.
struct Pages<'a, A: NodeAllocator> {
    space: &'a AddressSpace<'a, A>,
    caller: Detached,
    operation: Operation,
    /// Each page's address, while it is mapped.
    mapped: Vec<Option<u64>>,
}

impl<A: NodeAllocator> Pages<'_, A> {
    /// Starts afresh, with `count` pages as the operation expects to find them.
    fn prepare(&mut self, count: usize) -> Result<(), Error> {
        self.unmap_all();
        self.mapped.try_reserve_exact(count)?;
        self.mapped.resize(count, None);
        let fill = match self.operation {
            Operation::Map | Operation::MapInOneSlot => return Ok(()),
            Operation::Fault => Fill::OnTouch,
            Operation::Protect | Operation::Unmap | Operation::Resolve => Fill::Now,
        };
        (0..count).try_for_each(|page| self.map(page, Place::Anywhere, fill))
    }

    #[inline]
    fn operate(&mut self, page: usize) -> Result<(), Error> {
        let (space, caller, address) = (self.space, &self.caller, self.mapped[page].unwrap_or(0));
        match self.operation {
            Operation::Map => self.map(page, Place::Anywhere, Fill::Now)?,
            Operation::MapInOneSlot => {
                let address = COMMON_ADDRESSES + (caller.core * PAGES + page) as u64 * PAGE;
                self.map(page, Place::Vacant(address), Fill::Now)?;
            }
            Operation::Protect => space.change(caller, address, PAGE, Change::rights(Rights::READ))?,
            Operation::Unmap => {
                space.unmap(caller, address, PAGE)?;
                self.mapped[page] = None;
            }
            Operation::Fault => space.fault(caller, address, Access::Write)?,
            Operation::Resolve => _ = core::hint::black_box(space.resolve(caller, address)?),
        }
        Ok(())
    }

    #[inline]
    fn map(&mut self, page: usize, place: Place, fill: Fill) -> Result<(), Error> {
        self.mapped[page] =
            Some(self.space.map(&self.caller, place, PAGE, Attributes::user(Rights::WRITE), fill)?);
        Ok(())
    }

    fn unmap_all(&mut self) {
        for address in self.mapped.drain(..).flatten() {
            // Whatever this leaves goes with the address space.
            let _ = self.space.unmap(&self.caller, address, PAGE);
        }
    }
}

impl<A: NodeAllocator> Drop for Pages<'_, A> {
    fn drop(&mut self) {
        self.unmap_all();
    }
}

/// A core that changes an address space on which nobody runs.
struct Detached {
    core: usize,
    replica: usize,
}

impl Caller for Detached {
    fn core(&self) -> usize {
        self.core
    }

    fn replica(&self) -> usize {
        self.replica
    }

    /// Any address will do, since no processor ever follows these tables.
    fn allocate(&self, size: PageSize, _: u8, _: u64) -> Option<u64> {
        Some(size.bytes())
    }

    fn release(&self, _: Range<u64>, _: bool) {}

    fn shoot_down(&self, _: u64, _: Range<u64>) {}
}

impl From<tutti_vm::Error> for Error {
    fn from(error: tutti_vm::Error) -> Self {
        match error {
            tutti_vm::Error::OutOfMemory => Self::OUT_OF_MEMORY,
            _ => Self("the address space refused an operation"),
        }
    }
}
