//! The model of one page.

use alloc::{sync::Arc, vec::Vec};
use tutti_base::SpinLock;
use tutti_vm::{Access, Attributes, Change, Marks};

/// The model of a file or of shared memory: the first word of each page. Forks share it, and a core holds the
/// lock while it uses one of the real pages.
pub type Object = Arc<SpinLock<Vec<u64>>>;

#[derive(Clone)]
pub struct Page {
    pub attributes: Attributes,
    pub marks: Marks,
    /// Its first word, if that was written to a frame that is private.
    pub written: Option<u64>,
    /// The object that it shows, and its number there. Without one it starts as zeroes.
    pub source: Option<(Object, usize)>,
    /// If it has a [`Backing`](tutti_vm::Backing), a number for the call that mapped it or last moved it.
    pub mapping: Option<u64>,
}

impl Page {
    pub fn anonymous(attributes: Attributes) -> Self {
        Self { attributes, marks: Marks::empty(), written: None, source: None, mapping: None }
    }

    /// The untouched page that lies `distance` further on in the same region.
    pub fn further(&self, distance: usize) -> Self {
        let source = self.source.clone().map(|(object, number)| (object, number + distance));
        Self { written: None, source, ..*self }
    }

    pub fn allows(&self, access: Access) -> bool {
        self.attributes.rights().allow(access)
    }

    /// Its first word, given its object's words, or `None` if it lies beyond their end.
    pub fn word(&self, object: Option<&Vec<u64>>) -> Option<u64> {
        match (self.written, &self.source) {
            (None, Some((_, number))) => object?.get(*number).copied(),
            (written, _) => Some(written.unwrap_or(0)),
        }
    }

    /// Whether it is shared memory that nothing but its frame remembers.
    pub fn is_irreplaceable(&self) -> bool {
        self.marks.contains(Marks::SHARED) && self.mapping.is_none()
    }

    pub fn refuses(&self, change: Change) -> bool {
        change == Change::DISCARD && (self.marks.contains(Marks::LOCKED) || self.is_irreplaceable())
    }

    pub fn apply(&mut self, change: Change) {
        self.attributes = self.attributes.with(change);
        if change == Change::DISCARD {
            self.written = None;
        }
    }

    pub fn is_in_one_region_with(&self, other: &Self) -> bool {
        (self.attributes, self.marks, self.mapping) == (other.attributes, other.marks, other.mapping)
    }

    /// What a fork has in its place.
    pub fn inherited(&self) -> Option<Self> {
        if self.marks.contains(Marks::DONT_FORK) {
            return None;
        }
        let written = self.written.filter(|_| !self.marks.contains(Marks::WIPE_ON_FORK));
        Some(Self { marks: self.marks - Marks::ANY_LOCK, written, ..self.clone() })
    }
}
