//! What a range of addresses shows.

use crate::error::SyscallResult;
use core::ops::Range;
use linux_raw_sys::errno::ENOMEM;
use tutti_fs::OpenFile;
use tutti_memory::{Shared, SharedPages, View};
use tutti_vm::{Attributes, Backing, Error, Marks};

/// What has pages that can be shared.
pub enum Source {
    File(Shared<OpenFile>),
    Anonymous(SharedPages),
}

impl Source {
    /// That of a region, and the place in it of an offset in the region's object.
    fn of(backing: Option<(&dyn Backing, u64)>) -> Option<(Self, u64)> {
        let (object, offset) = backing?;
        match tutti_fs::mapped_file(object, offset) {
            Some((file, offset)) => Some((Self::File(file.clone()), offset)),
            None => Some((Self::Anonymous(SharedPages::of(object)?.clone()), offset)),
        }
    }

    pub fn is(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File(own), Self::File(other)) => Shared::ptr_eq(own, other),
            (Self::Anonymous(own), Self::Anonymous(other)) => own == other,
            _ => false,
        }
    }
}

/// Neighbouring pages that are mapped alike, and that are neighbours in their source too if they have one.
pub struct Stretch {
    pub bytes: u64,
    pub attributes: Attributes,
    pub marks: Marks,
    pub source: Option<Source>,
    /// That of its start in the source.
    pub offset: u64,
    /// Whether it cannot be made writable.
    pub is_read_only: bool,
}

impl Stretch {
    /// The one with which a range begins, or `ENOMEM` if nothing is mapped there.
    pub fn at(memory: &View, range: Range<u64>) -> SyscallResult<Self> {
        let mut found = None::<Self>;
        // The error only ends the search.
        _ = memory.backed_regions(range.start, range.end - range.start, |region, backing| {
            let (source, offset) = Source::of(backing).unzip();
            let next = Self {
                bytes: region.extent.bytes(),
                attributes: region.extent.leaf.attributes().ok_or(Error::Unmapped)?,
                marks: region.marks,
                source,
                offset: offset.unwrap_or(0),
                is_read_only: backing.is_some_and(|(object, _)| object.is_read_only()),
            };
            match &mut found {
                None => found = Some(next),
                Some(first) if first.is_continued_by(&next) => first.bytes += next.bytes,
                Some(_) => return Err(Error::Occupied),
            }
            Ok(())
        });
        Ok(found.ok_or(ENOMEM)?)
    }

    /// Whether another differs from it at most in its place in the source.
    pub fn is_like(&self, other: &Self) -> bool {
        let same_source = match (&self.source, &other.source) {
            (Some(own), Some(other)) => own.is(other),
            (own, other) => own.is_none() && other.is_none(),
        };
        same_source
            && (self.attributes, self.marks, self.is_read_only)
                == (other.attributes, other.marks, other.is_read_only)
    }

    fn is_continued_by(&self, next: &Self) -> bool {
        self.is_like(next)
            && (self.source.is_none() || self.offset.checked_add(self.bytes) == Some(next.offset))
    }
}
