//! `pagemap`: a word for each page of the address space.

use super::areas::{mappings, own_frame, shows_object};
use super::task::Task;
use crate::entry::{Result, Subject};
use alloc::boxed::Box;
use linux_raw_sys::errno::EINVAL;
use tutti_fs::FileOps;
use tutti_memory::IoBuffer;
use tutti_memory::fallible::try_box;
use tutti_process::Current;
use tutti_vm::layout::USER;
use tutti_vm::{PAGE, Region};
use zerocopy::IntoBytes;

const PRESENT: u64 = 1 << 63;
const FILE_OR_SHARED: u64 = 1 << 61;
const EXCLUSIVE: u64 = 1 << 56;
/// The pages that are looked up at once.
const BATCH: usize = 512;
/// One read takes so many batches at most.
const BATCHES: usize = 512;

struct PageMap {
    subject: Subject,
    /// Only root learns physical addresses.
    shows_frames: bool,
}

pub fn open(subject: Subject) -> Result<Box<dyn FileOps>> {
    Ok(try_box(PageMap { subject, shows_frames: Current::get().owner().is_privileged() })?)
}

impl PageMap {
    /// Fills in the words of an entry's pages.
    fn describe(&self, region: &Region, words: &mut [u64]) {
        let Some(frame) = region.extent.leaf.frame() else { return };
        let exclusive = own_frame(region).is_some() && mappings(region, frame) == 1;
        let flags =
            if shows_object(region) { FILE_OR_SHARED } else { 0 } | if exclusive { EXCLUSIVE } else { 0 };
        for (number, word) in (frame / PAGE..).zip(words) {
            *word = PRESENT | flags | if self.shows_frames { number } else { 0 };
        }
    }
}

impl FileOps for PageMap {
    fn read(&self, to: &mut IoBuffer, offset: u64) -> Result<usize> {
        if !(offset | to.remaining() as u64).is_multiple_of(8) {
            return Err(EINVAL);
        }
        let Some(memory) = Task::inspect(self.subject)?.memory() else { return Ok(0) };
        let (mut page, mut done) = (offset / 8, 0);
        for _ in 0..BATCHES {
            let pages = (USER.end / PAGE).saturating_sub(page).min((to.remaining() / 8).min(BATCH) as u64);
            if pages == 0 {
                break;
            }
            let (mut words, start) = ([0; BATCH], (page * PAGE).max(USER.start));
            // It fails only for the pages below all that can be mapped.
            _ = memory.view(0).regions(start, ((page + pages) * PAGE).saturating_sub(start), |region| {
                let index = |address: u64| (address / PAGE - page) as usize;
                self.describe(&region, &mut words[index(region.extent.start)..index(region.extent.end)]);
                Ok(())
            });
            done += to.put(words[..pages as usize].as_bytes())?;
            page += pages;
        }
        Ok(done)
    }

    fn is_seekable(&self) -> bool {
        true
    }
}
