//! What a worker believes about a range of its memory.

use libc::*;
use tutti_abi::Errno;
use tutti_usr::memory::*;

/// Mapped pages that all have the same attributes.
pub struct Piece {
    pub start: usize,
    pub protection: i32,
    /// The first and last word of each page. A page with 0 may have no frame yet.
    pub stamps: Vec<u64>,
}

impl Piece {
    pub fn bytes(&self) -> usize {
        self.stamps.len() * PAGE
    }

    /// Leaves the first `pages` here, and returns the rest. The kernel is not told.
    pub fn split_off(&mut self, pages: usize) -> Piece {
        Piece { start: self.start + pages * PAGE, stamps: self.stamps.split_off(pages), ..*self }
    }

    pub fn write(&mut self, page: usize, stamp: u64) {
        self.verify(page);
        poke(self.start + page * PAGE, stamp);
        poke(self.start + (page + 1) * PAGE - 8, stamp);
        self.stamps[page] = stamp;
    }

    /// Compares one page with the calling core's replica, and with memory if it may be read.
    pub fn verify(&self, page: usize) {
        let (address, stamp) = (self.start + page * PAGE, self.stamps[page]);
        match tutti_abi::resolve(address as *const u8) {
            Ok(found) => assert_eq!(found.protection as i32, self.protection, "the rights at {address:#x}"),
            Err(errno) => assert_eq!((errno, stamp), (Errno(ENOENT), 0), "the frame at {address:#x}"),
        }
        if self.protection != PROT_NONE {
            assert_eq!([peek(address), peek(address + PAGE - 8)], [stamp; 2], "the page at {address:#x}");
        }
    }

    /// Verifies the pages at both ends, where a change that was half done would show, and all with a stamp.
    pub fn verify_all(&self) {
        let last = self.stamps.len() - 1;
        (0..=last)
            .filter(|&page| page == 0 || page == last || self.stamps[page] != 0)
            .for_each(|page| self.verify(page));
    }
}
