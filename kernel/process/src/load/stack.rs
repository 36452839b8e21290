//! The first thread's stack. From the top down it has the program's path, the environment, the arguments, the
//! platform's name, 16 random bytes, and then the auxiliary vector and the pointers, as the System V ABI wants them.

use super::arguments::{self, Arguments};
use super::error::LoadError;
use core::ops::Range;
use linux_raw_sys::errno::E2BIG;
use tutti_arch::random;
use tutti_memory::View;
use tutti_memory::copy::find_byte;
use tutti_memory::fallible::try_with_capacity;
use tutti_memory::paging::rights;
use tutti_vm::layout::USER;
use tutti_vm::{Access, Attributes, Error, Fill, Marks, PAGE, PageSize, Place, Region};
use zerocopy::IntoBytes;

/// Where the stack ends. The vDSO has the page above.
pub const STACK_TOP: u64 = USER.end - PAGE;
/// How much of it is mapped from the start, if its limit allows that.
const FIRST_BYTES: u64 = 8 << 20;
/// What an unlimited stack may grow to.
const MOST_BYTES: u64 = 256 << 30;
const PLATFORM: &[u8; 8] = b"x86_64\0\0";

/// Keys and their values.
pub type Auxiliary = [[u64; 2]; 20];

/// Where everything goes.
pub struct Layout<'a> {
    strings: &'a Arguments,
    path: &'a [u8],
    pub environment: Range<u64>,
    pub arguments: Range<u64>,
    pub random: u64,
    pub pointer: u64,
    bottom: u64,
}

impl<'a> Layout<'a> {
    pub fn new(strings: &'a Arguments, path: &'a [u8], limit: u64) -> Result<Self, LoadError> {
        if strings.bytes() + path.len() + 1 > arguments::room(limit) {
            return Err(E2BIG.into());
        }
        let end = STACK_TOP - 8 - (path.len() as u64 + 1);
        let start = end - strings.strings.len() as u64;
        let middle = start + strings.argument_bytes as u64;
        let random = (start & !7) - PLATFORM.len() as u64 - 16;
        let pointer = (random - (size_of::<Auxiliary>() + 8 * (strings.count + 3)) as u64) & !15;

        let mut bottom = STACK_TOP - (limit.min(FIRST_BYTES) & !(PAGE - 1));
        if limit >= FIRST_BYTES {
            // That saves a page table, and `grow_stack` adds the few pages that are missing if they are wanted.
            bottom = bottom.next_multiple_of(PageSize::Large.bytes());
        }
        let bottom = bottom.min(pointer & !(PAGE - 1));
        Ok(Self {
            strings,
            path,
            environment: middle..end,
            arguments: start..middle,
            random,
            pointer,
            bottom,
        })
    }

    pub fn platform(&self) -> u64 {
        self.random + 16
    }

    pub fn map(&self, view: &View, executable: bool) -> Result<(), Error> {
        let attributes = Attributes::user(rights(true, true, executable));
        view.map(Place::Vacant(self.bottom), STACK_TOP - self.bottom, attributes, Fill::OnTouch)?;
        Ok(())
    }

    /// Writing to a memory that is not the active one is slow, so all goes in one piece.
    pub fn fill(&self, view: &View, auxiliary: &Auxiliary) -> Result<(), LoadError> {
        let Arguments { strings, count, argument_count, .. } = self.strings;
        let mut stack = try_with_capacity::<u8>((STACK_TOP - self.pointer) as usize)?;
        stack.extend_from_slice(argument_count.as_bytes());
        let mut offset = 0;
        for list in [*argument_count, count - argument_count] {
            for _ in 0..list {
                stack.extend_from_slice((self.arguments.start + offset as u64).as_bytes());
                offset += find_byte(&strings[offset..], 0).map_or(0, |end| end + 1);
            }
            stack.extend_from_slice(&[0; 8]);
        }
        stack.extend_from_slice(auxiliary.as_bytes());

        let mut seed = [0; 16];
        random::fill(&mut seed);
        stack.resize((self.random - self.pointer) as usize, 0);
        stack.extend_from_slice(&seed);
        stack.extend_from_slice(PLATFORM);
        stack.resize((self.arguments.start - self.pointer) as usize, 0);
        stack.extend_from_slice(strings);
        // The rest of the page is zeroed, which ends the path.
        stack.extend_from_slice(self.path);
        Ok(view.write(self.pointer, &stack)?)
    }
}

/// The size that the first thread's stack has now: all that is private and writable from its top down.
pub fn stack_bytes(view: &View) -> u64 {
    let mut bottom = STACK_TOP - MOST_BYTES;
    _ = view.regions(bottom, MOST_BYTES, |Region { extent, marks, .. }| {
        let is_writable = extent.leaf.attributes().is_some_and(|its| its.rights().allow(Access::Write));
        if !is_writable || marks.contains(Marks::SHARED) {
            bottom = extent.end;
        }
        Ok(())
    });
    STACK_TOP - bottom
}

/// Extends the first thread's stack down to an address that is not mapped, if that is within its limit.
#[cold]
pub fn grow_stack(view: &View, address: u64, limit: u64) -> Result<(), Error> {
    let page = address & !(PAGE - 1);
    if !(STACK_TOP - limit.min(MOST_BYTES)..STACK_TOP).contains(&page) {
        return Err(Error::Unmapped);
    }
    let mut above = None;
    // The error only ends the search.
    _ = view.regions(page, STACK_TOP - page, |region| {
        above = region.extent.leaf.attributes().map(|attributes| (region, attributes));
        if above.is_some() { Err(Error::Occupied) } else { Ok(()) }
    });
    let (region, attributes) = above.ok_or(Error::Unmapped)?;
    // A program may have put a guard there.
    if region.is_backed || !attributes.rights().allow(Access::Write) {
        return Err(Error::Unmapped);
    }
    match view.map_marked(
        Place::Vacant(page),
        region.extent.start - page,
        attributes,
        Fill::OnTouch,
        region.marks,
    ) {
        Err(Error::OutOfMemory) => Err(Error::OutOfMemory),
        // If another thread was first, the next try shows what it did.
        _ => Ok(()),
    }
}
