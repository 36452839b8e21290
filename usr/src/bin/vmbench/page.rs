//! An anonymous mapping that is owned, so that a sample which fails half-way leaves nothing behind.

use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_FIXED, MAP_POPULATE, MAP_PRIVATE, PROT_READ, PROT_WRITE, c_int};
use tutti_bench::Error;

pub const PAGE: usize = 4096;

/// `BYTES` of private memory, unmapped when dropped.
pub struct Mapping<const BYTES: usize>(usize);

pub type Page = Mapping<PAGE>;

impl<const BYTES: usize> Mapping<BYTES> {
    /// Writable and backed by frames, at an address that the kernel picks.
    pub fn populated() -> Result<Self, Error> {
        Self::map(0, PROT_READ | PROT_WRITE, MAP_POPULATE)
    }

    /// Not backed until it is touched, at an address that the kernel picks.
    pub fn reserved(rights: c_int) -> Result<Self, Error> {
        Self::map(0, rights, 0)
    }

    /// Unmaps it and reserves the same address again: two calls.
    ///
    /// # Safety
    /// No other thread may map anything meanwhile, since it could be given the address.
    pub unsafe fn renew(self, rights: c_int) -> Result<Self, Error> {
        let address = self.0;
        self.unmap()?;
        Self::map(address, rights, MAP_FIXED)
    }

    fn map(address: usize, rights: c_int, flags: c_int) -> Result<Self, Error> {
        // SAFETY: the kernel picks a free range, or `renew` names one that it has just freed.
        match unsafe { libc::mmap(address as _, BYTES, rights, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0) } {
            MAP_FAILED => Err(Error("mmap failed: out of memory, or of regions (Linux's vm.max_map_count)")),
            address => Ok(Self(address as usize)),
        }
    }

    pub fn make_read_only(&self) -> Result<(), Error> {
        // SAFETY: the range is ours, and no reference points into it.
        let status = unsafe { libc::mprotect(self.0 as _, BYTES, PROT_READ) };
        if status == 0 { Ok(()) } else { Err(Error("mprotect failed")) }
    }

    /// Writes the first byte, which puts the translation into this core's TLB.
    ///
    /// # Safety
    /// The mapping must be writable.
    pub unsafe fn touch(&self) {
        use std::sync::atomic::{AtomicU8, Ordering};
        // SAFETY: the byte is mapped and writable, and every access to it is atomic.
        unsafe { AtomicU8::from_ptr(self.0 as _) }.store(1, Ordering::Relaxed);
    }

    /// Unlike dropping, this reports a failure, which would otherwise look like speed.
    pub fn unmap(self) -> Result<(), Error> {
        std::mem::ManuallyDrop::new(self).release()
    }

    fn release(&mut self) -> Result<(), Error> {
        // SAFETY: the range is ours, and both callers are its last use.
        let status = unsafe { libc::munmap(self.0 as _, BYTES) };
        if status == 0 { Ok(()) } else { Err(Error("munmap failed")) }
    }
}

impl<const BYTES: usize> Drop for Mapping<BYTES> {
    fn drop(&mut self) {
        let _ = self.release();
    }
}

/// Unmaps pages with one call for each run of neighbours, which is much quicker than dropping them.
pub fn discard(pages: impl IntoIterator<Item = Page>) {
    let mut pages = pages.into_iter().map(|page| std::mem::ManuallyDrop::new(page).0).peekable();
    while let Some(first) = pages.next() {
        let (mut low, mut high) = (first, first + PAGE);
        while let Some(next) = pages.next_if(|&next| next == high || next + PAGE == low) {
            (low, high) = (low.min(next), high.max(next + PAGE));
        }
        // SAFETY: every page of the range was ours, and its owner is gone.
        unsafe { libc::munmap(low as _, high - low) };
    }
}

/// An empty list with room for `count` items, already written to, so that filling it takes no page faults.
pub fn list<T>(count: usize) -> Result<Vec<T>, Error> {
    let mut list = Vec::new();
    list.try_reserve_exact(count)?;
    // Not with zeroes, for which the compiler may ask for untouched memory instead.
    // SAFETY: the list has room for `count` items, and holds none.
    unsafe { std::ptr::write_bytes::<T>(list.as_mut_ptr(), 0xff, count) };
    Ok(std::hint::black_box(list))
}

/// Adds `count` populated pages to `pages`, with one call each.
pub fn populate(pages: &mut Vec<Page>, count: usize) -> Result<(), Error> {
    (0..count).try_for_each(|_| Page::populated().map(|page| pages.push(page)))
}
