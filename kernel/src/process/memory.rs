//! A process's memory: its replicated address space, and what ties that to frames and cores.

use super::frames::HeldFrames;
use super::policy::Policies;
use crate::arch::{cpu, mmu};
use crate::cores::{self, AtomicCoreSet, Core, Lock, Serve, local};
use crate::machine::topology;
use crate::memory::replicas::{self, NodeTables};
use crate::memory::{direct, frames, inject, tables};
use core::ops::Range;
use tutti_base::{NodeSet, PageSize, Wait};
use tutti_frames::{Frame, Request};
use tutti_vm::{Access, AddressSpace, Caller, Error, PAGE, Rights};

pub struct Memory {
    pub space: AddressSpace<'static, NodeTables>,
    pub policies: Policies,
    pub held: HeldFrames,
    /// From the end of the program's data to its break.
    pub heap: Lock<Range<u64>>,
    /// The cores that have one of its roots in CR3. No other can hold a translation.
    cores: AtomicCoreSet,
}

/// The rights that a program gets when it asks for these.
#[inline]
pub fn rights(read: bool, write: bool, execute: bool) -> Rights {
    Rights::new(read, write, execute || !cpu::features().no_execute)
}

impl Memory {
    pub fn new(home: &Core) -> Option<Self> {
        Some(Self {
            space: AddressSpace::new(replicas::logs(), home.id.index(), tables::upper_half()).ok()?,
            policies: Policies::new(),
            held: HeldFrames::new(),
            heap: Lock::new(0..0),
            cores: AtomicCoreSet::default(),
        })
    }

    /// The running core's view, with the default policy.
    pub fn accessor(&self) -> Accessor<'_> {
        Accessor { core: local().core, memory: self, policy: 0 }
    }

    /// Makes the running core use its node's tables of this memory.
    ///
    /// # Safety
    /// The core must [`leave`](Self::leave) before the memory is dropped.
    pub unsafe fn enter(&self) {
        let core = local().core;
        // Joining comes first. An unmapping that does not see this core has then changed its tables already.
        self.cores.insert(core.id);
        // SAFETY: every root has the kernel's half, and the caller keeps it alive.
        unsafe { mmu::set_root(self.space.root(core.replica)) };
    }

    /// Notes that the running core has switched to another root.
    pub fn leave(&self) {
        debug_assert!(mmu::root() != self.space.root(local().core.replica));
        self.cores.remove(local().core.id);
    }

    /// Runs `work` on these tables, from a core that is on the kernel's own.
    pub fn visit<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the core leaves below, while the memory is still borrowed.
        unsafe { self.enter() };
        let result = work();
        tables::use_kernel_root();
        self.leave();
        result
    }

    /// Whether the replicas' digests are equal.
    pub fn replicas_agree(&self) -> bool {
        let (mut first, mut agree) = (None, true);
        if replicas::logs().nodes().len() > 1 {
            self.space.inspect(&self.accessor(), |_, tree| {
                let digest = tree.digest();
                agree &= *first.get_or_insert(digest) == digest;
                cores::serve();
            });
        }
        agree
    }

    /// Gives back every frame and table but the roots. It never allocates.
    ///
    /// # Safety
    /// No core may enter from now on.
    pub unsafe fn clear(&self) {
        while !self.cores.is_empty() {
            Serve::wait();
        }
        // SAFETY: no core is on it, and none will come.
        unsafe { self.space.clear(&self.accessor()) };
        self.held.release_all();
    }

    /// Writes to a memory that no thread runs on yet, and so that nothing can unmap meanwhile.
    pub fn initialise(&mut self, mut address: u64, mut bytes: &[u8]) -> Result<(), Error> {
        let accessor = self.accessor();
        while !bytes.is_empty() {
            self.space.fault(&accessor, address, Access::Write)?;
            let page = self.space.resolve(&accessor, address)?;
            let frame = page.leaf.frame().ok_or(Error::Unmapped)?;
            let (part, rest) = bytes.split_at(bytes.len().min((PAGE - address % PAGE) as usize));
            // SAFETY: the part lies within a frame of this memory, which is borrowed exclusively.
            unsafe {
                direct(frame + (address - page.start))
                    .as_ptr()
                    .copy_from_nonoverlapping(part.as_ptr(), part.len())
            };
            (address, bytes) = (address + part.len() as u64, rest);
            cores::serve();
        }
        Ok(())
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: nothing refers to it any more.
        unsafe { self.clear() };
    }
}

/// A core's way into a [`Memory`].
pub struct Accessor<'a> {
    pub core: &'static Core,
    pub memory: &'a Memory,
    /// The policy for regions that have none of their own.
    pub policy: u8,
}

impl Caller for Accessor<'_> {
    #[inline]
    fn core(&self) -> usize {
        self.core.id.index()
    }

    #[inline]
    fn replica(&self) -> usize {
        self.core.replica
    }

    #[inline]
    fn allocate(&self, size: PageSize, policy: u8, address: u64) -> Option<u64> {
        if inject::strikes(Some(self.core.node)) {
            return None;
        }
        let request = match if policy == 0 { self.policy } else { policy } {
            0 => Request::program(size),
            policy => {
                Request::program(size).on(self.memory.policies.get(policy).placement(address / size.bytes()))
            }
        };
        frames::allocate(request.zeroed()).map(Frame::into_raw)
    }

    #[inline]
    fn release(&self, range: Range<u64>, borrowed: bool) {
        if borrowed {
            self.memory.held.unmapped(range);
        } else {
            // SAFETY: the address space owned them, and no core can reach them any more.
            unsafe { frames::release(range) };
        }
    }

    fn shoot_down(&self, replicas: u64, range: Range<u64>) {
        let targets = |target: &mut dyn FnMut(&Core)| {
            for replica in NodeSet(replicas).iter() {
                let mut of_node = topology().cores_of(replicas::logs().nodes()[replica.index()]);
                let (count, first) = (of_node.len(), of_node.next().map_or(0, |core| core.index()));
                self.memory.cores.for_each_in(first..first + count, |core| {
                    cores::get(core).into_iter().for_each(&mut *target)
                });
            }
        };
        self.core.shootdown_interrupts.add(cores::call(targets, &|| mmu::flush(range.clone())));
    }

    #[inline]
    fn breathe(&self) {
        cores::serve();
    }
}
