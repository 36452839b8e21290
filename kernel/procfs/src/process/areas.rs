//! An address space as Linux shows it: a list of areas.
//!
//! The kernel keeps no such list. An area is a run of table entries that are alike, and what it has in memory is
//! counted while they are walked.

use core::ops::Range;
use tutti_base::MAX_NODES;
use tutti_fs::OpenFile;
use tutti_memory::{Shared, View, frames, paging, replicas};
use tutti_vm::layout::USER;
use tutti_vm::{Attributes, Backing, Error, Marks, PAGE, Region};

pub struct Area {
    pub range: Range<u64>,
    pub attributes: Attributes,
    pub marks: Marks,
    pub source: Source,
    /// That of its start in its source.
    pub offset: u64,
}

pub enum Source {
    Anonymous,
    File(Shared<OpenFile>),
    /// Shared anonymous memory or the vDSO, known by its address.
    Object(usize),
}

type Object<'a> = Option<(&'a dyn Backing, u64)>;

fn address_of(object: &dyn Backing) -> usize {
    core::ptr::from_ref(object).addr()
}

impl Area {
    /// The first from an address on. `look` sees its entries, with a table locked.
    pub fn find(view: &View, from: u64, mut look: impl FnMut(&Region)) -> Option<Self> {
        let (from, mut found) = (from.max(USER.start), None::<Self>);
        // An error only ends the walk.
        _ = view.backed_regions(from, USER.end.saturating_sub(from), |region, object| {
            match (&mut found, region.extent.leaf.attributes()) {
                (None, None) => return Ok(()),
                (None, Some(attributes)) => found = Some(Self::begin(&region, attributes, object)),
                (Some(area), _) if area.goes_on_with(&region, object) => area.range.end = region.extent.end,
                (Some(_), _) => return Err(Error::Occupied),
            }
            look(&region);
            Ok(())
        });
        found
    }

    fn begin(region: &Region, attributes: Attributes, object: Object) -> Self {
        let (source, offset) = match object {
            None => (Source::Anonymous, 0),
            Some((object, offset)) => match tutti_fs::mapped_file(object, offset) {
                Some((file, offset)) => (Source::File(file.clone()), offset),
                None => (Source::Object(address_of(object)), offset),
            },
        };
        Self {
            range: region.extent.start..region.extent.end,
            attributes,
            marks: region.marks,
            source,
            offset,
        }
    }

    fn goes_on_with(&self, region: &Region, object: Object) -> bool {
        let next = self.offset.saturating_add(self.bytes());
        let same_source = match (&self.source, object) {
            (Source::Anonymous, None) => true,
            (Source::File(own), Some((object, offset))) => tutti_fs::mapped_file(object, offset)
                .is_some_and(|(file, offset)| Shared::ptr_eq(file, own) && offset == next),
            (Source::Object(own), Some((object, offset))) => address_of(object) == *own && offset == next,
            _ => false,
        };
        same_source && region.extent.leaf.attributes() == Some(self.attributes) && region.marks == self.marks
    }

    pub fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn is_shared(&self) -> bool {
        self.marks.contains(Marks::SHARED)
    }
}

/// How many areas an address space has.
pub fn count_areas(view: &View) -> u64 {
    let (mut last, mut count) = (None::<Area>, 0);
    _ = view.backed_regions(USER.start, USER.end - USER.start, |region, object| {
        match (&mut last, region.extent.leaf.attributes()) {
            (_, None) => last = None,
            (Some(area), _) if area.goes_on_with(&region, object) => area.range.end = region.extent.end,
            (_, Some(attributes)) => {
                (last, count) = (Some(Area::begin(&region, attributes, object)), count + 1)
            }
        }
        Ok(())
    });
    count
}

/// The frame of an entry's first page, unless it has none or only the zero page.
pub fn own_frame(region: &Region) -> Option<u64> {
    region.extent.leaf.frame().filter(|&frame| !paging::is_zero_frame(frame))
}

/// Whether an entry's frames are its object's, and not a copy. A copy that a fork shares passes for the object's.
pub fn shows_object(region: &Region) -> bool {
    region.marks.contains(Marks::SHARED) || region.is_backed && region.extent.leaf.is_copy_on_write()
}

/// In how many places an entry's first page is mapped.
pub fn mappings(region: &Region, frame: u64) -> u64 {
    if !region.extent.leaf.is_counted() {
        return 1;
    }
    let objects_share = u64::from(region.is_backed && shows_object(region));
    (replicas::logs().owners(frame) - objects_share).max(1)
}

/// What some entries have in memory, in bytes.
pub struct Resident {
    /// By whether it is mapped more than once, and then by whether it has been or could be written to.
    pub kinds: [[u64; 2]; 2],
    /// Each page divided by the number of its mappings.
    pub proportional: u64,
    pub anonymous: u64,
    /// The anonymous memory in large pages.
    pub large: u64,
    pub locked: u64,
    pub most_mappings: u64,
    pub nodes: [u64; MAX_NODES],
}

impl Resident {
    pub fn new() -> Self {
        let nodes = [0; MAX_NODES];
        Self {
            kinds: [[0; 2]; 2],
            proportional: 0,
            anonymous: 0,
            large: 0,
            locked: 0,
            most_mappings: 0,
            nodes,
        }
    }

    pub fn add(&mut self, region: &Region) {
        let Some(frame) = own_frame(region) else { return };
        let (bytes, mappings, anonymous) =
            (region.extent.bytes(), mappings(region, frame), !shows_object(region));
        let dirty = anonymous || region.marks.contains(Marks::SHARED);
        self.kinds[usize::from(mappings > 1)][usize::from(dirty)] += bytes;
        self.proportional += bytes / mappings;
        self.most_mappings = self.most_mappings.max(mappings);
        if anonymous {
            self.anonymous += bytes;
            self.large += if bytes > PAGE { bytes } else { 0 };
        }
        if region.marks.contains(Marks::LOCKED) {
            self.locked += bytes / mappings;
        }
        if let Some(node) = frames::all().node_of(frame) {
            self.nodes[node.index()] += bytes;
        }
    }

    pub fn total(&self) -> u64 {
        self.kinds.as_flattened().iter().sum()
    }
}
