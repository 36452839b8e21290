//! Random operations from all cores, against a model that is an array of pages.

use super::{Core, Rig, agreed_digest, read, spread_cores, table_count, without_leak, write};
use alloc::{vec, vec::Vec};
use core::ops::Range;
use fastrand::Rng;
use tutti_base::{PageSize, SpinLock};
use tutti_paging::{Flags, Mapper};
use tutti_vm::{
    Access, AddressSpace, Attributes, Change, Destination, Error, Fill, NodeAllocator, PAGE, Place, Rights,
};
use tutti_vspace::SLOT;

const PAGES: usize = 2048;
const ROUNDS: usize = 4;
const STEPS: usize = 120;

#[derive(Clone, Copy, PartialEq, Debug)]
struct Page {
    attributes: Attributes,
    /// Its first word. Anything but 0 means that it has a frame.
    word: u64,
}

/// Each window straddles a slot boundary, so it shares a slot, a lock and a log with each neighbour.
struct Window {
    base: u64,
    pages: Vec<Option<Page>>,
}

pub fn random_operations<R: Rig>(rig: &R, seed: u64) {
    without_leak(rig, |process| {
        let (space, cores) = (R::space(process), spread_cores(rig, 64, seed));
        let window =
            |i| Window { base: (140 + i as u64) * SLOT - PAGES as u64 / 2 * PAGE, pages: vec![None; PAGES] };
        let windows: Vec<SpinLock<Window>> = (0..cores.len()).map(|i| SpinLock::new(window(i))).collect();
        for round in 0..ROUNDS {
            rig.run(process, &cores, &|core| {
                use tutti_vm::Caller;
                // The windows move on each round, so each is changed from several nodes.
                let position = cores.iter().position(|&c| c == core.core()).expect("the core was chosen");
                let mut window = windows[(position + round) % cores.len()].lock();
                let mut rng = Rng::with_seed(seed ^ (round as u64) << 32 ^ (position as u64) << 48);
                (0..STEPS).for_each(|_| window.step(space, core, &mut rng));
            });
            rig.run(process, &cores[..1], &|core| {
                agreed_digest(space, core);
                space.inspect(core, |replica, tree| {
                    let home = rig.memory_node(rig.nodes()[replica]);
                    assert_eq!(rig.node_of(space.root(replica)), home, "a root is on the wrong node");
                    tree.for_each_table(&mut |table| assert_eq!(rig.node_of(table), home, "a table strayed"));
                    windows
                        .iter()
                        .for_each(|w| w.lock().compare(rig.offset(), space.root(replica), space.root(0)));
                });
            });
        }
        rig.run(process, &cores[..1], &|core| {
            windows
                .iter()
                .for_each(|w| space.unmap(core, w.lock().base, PAGES as u64 * PAGE).expect("unmap"));
            assert_eq!(table_count(space, core), 0, "empty tables were kept");
        });
    });
}

fn random_range(rng: &mut Rng) -> Range<usize> {
    let (start, length) = match rng.u8(..8) {
        0 => (rng.usize(..PAGES / 512) * 512, 512 * rng.usize(1..3)),
        1 => (rng.usize(..PAGES), rng.usize(1..900)),
        2 | 3 => ((rng.usize(1..PAGES / 512) * 512).wrapping_add_signed(rng.isize(-3..3)), rng.usize(1..6)),
        _ => (rng.usize(..PAGES), rng.usize(1..24)),
    };
    start..PAGES.min(start + length)
}

fn random_rights(rng: &mut Rng) -> Rights {
    [Rights::NONE, Rights::READ, Rights::new(true, false, true), Rights::WRITE][rng.usize(..8).min(3)]
}

impl Window {
    fn address(&self, page: usize) -> u64 {
        self.base + page as u64 * PAGE
    }

    fn step<A: NodeAllocator>(&mut self, space: &AddressSpace<A>, core: &impl Core, rng: &mut Rng) {
        let range = random_range(rng);
        let (start, bytes) = (self.address(range.start), range.len() as u64 * PAGE);
        let pages = &mut self.pages[range.clone()];
        match rng.u8(..10) {
            0..=3 => {
                let attributes =
                    Attributes::user(random_rights(rng)).with(Change::prefer_large(rng.u8(..4) == 0));
                let large = (start | bytes).is_multiple_of(PageSize::Large.bytes());
                let now = if large { Fill::Pages(PageSize::Large) } else { Fill::Now };
                let fill = if rng.bool() && (large || pages.len() < 100) { now } else { Fill::OnTouch };
                let place = if rng.bool() { Place::Over(start) } else { Place::Vacant(start) };
                let blocked = place == Place::Vacant(start) && pages.iter().any(Option::is_some);
                let result = space.map(core, place, bytes, attributes, fill);
                assert_eq!(result, if blocked { Err(Error::Occupied) } else { Ok(start) });
                if !blocked {
                    pages.fill(Some(Page { attributes, word: 0 }));
                }
            }
            4 | 5 => {
                assert_eq!(space.unmap(core, start, bytes), Ok(()));
                pages.fill(None);
            }
            6..=8 => {
                let change =
                    if rng.u8(..3) == 0 { Change::DISCARD } else { Change::rights(random_rights(rng)) };
                let mapped = pages.iter().all(Option::is_some);
                assert_eq!(
                    space.change(core, start, bytes, change),
                    mapped.then_some(()).ok_or(Error::Unmapped)
                );
                for page in pages.iter_mut().flatten().filter(|_| mapped) {
                    page.attributes = page.attributes.with(change);
                    page.word = if change == Change::DISCARD { 0 } else { page.word };
                }
            }
            _ => self.relocate(space, core, range.clone(), rng.usize(..=PAGES - range.len())),
        }
        let edges = [range.start.saturating_sub(1), range.start, range.end - 1, range.end.min(PAGES - 1)];
        for page in edges.into_iter().chain([rng.usize(range), rng.usize(..PAGES)]) {
            self.touch(space, core, page, rng.u64(1..));
        }
    }

    fn relocate<A: NodeAllocator>(
        &mut self,
        space: &AddressSpace<A>,
        core: &impl Core,
        from: Range<usize>,
        to: usize,
    ) {
        let attributes = |page: &Option<Page>| page.map(|page| page.attributes);
        let first = attributes(&self.pages[from.start]);
        let expected =
            if first.is_none() || self.pages[from.clone()].iter().any(|page| attributes(page) != first) {
                Err(Error::Unmapped)
            } else if to < from.end && from.start < to + from.len() {
                Err(Error::BadRange)
            } else {
                self.pages.copy_within(from.clone(), to);
                self.pages[from.clone()].fill(None);
                Ok(self.address(to))
            };
        let (bytes, destination) = (from.len() as u64 * PAGE, Destination::Over(self.address(to)));
        assert_eq!(space.remap(core, self.address(from.start), bytes, bytes, destination), expected);
    }

    fn touch<A: NodeAllocator>(&mut self, space: &AddressSpace<A>, core: &impl Core, page: usize, word: u64) {
        let address = self.address(page);
        let model = &mut self.pages[page];
        let readable = model.filter(|page| page.attributes.rights().allow(Access::Read));
        assert_eq!(read(space, core, address), readable.map(|page| page.word), "reading {address:#x}");
        let writable = model.as_mut().filter(|page| page.attributes.rights().allow(Access::Write));
        assert_eq!(write(space, core, address, word), writable.is_some(), "writing {address:#x}");
        if let Some(page) = writable {
            page.word = word;
        }
    }

    /// Walks one replica's tables as the processor would, beside the model and beside another replica's.
    fn compare(&self, offset: u64, root: u64, other_root: u64) {
        // SAFETY: the caller has stopped all changes, and the mappers only read.
        let (tables, other) = unsafe { (Mapper::new(root, offset), Mapper::new(other_root, offset)) };
        for (index, page) in self.pages.iter().enumerate() {
            let address = self.address(index);
            let found = tables.translate(address);
            assert_eq!(
                found.map(|t| (t.address, t.size)),
                other.translate(address).map(|t| (t.address, t.size))
            );
            match (page.filter(|page| page.attributes.rights().allow(Access::Read)), found) {
                (None, found) => assert_eq!(found, None, "{address:#x} should not be reachable"),
                (Some(page), None) => assert_eq!(page.word, 0, "{address:#x} lost its frame"),
                (Some(page), Some(found)) => {
                    let (write, no_execute) =
                        (found.flags.contains(Flags::WRITE), found.flags.contains(Flags::NO_EXECUTE));
                    assert_eq!(Rights::new(true, write, !no_execute), page.attributes.rights());
                    // SAFETY: the frame is mapped, so it is allocated, and no other core is running.
                    assert_eq!(unsafe { *((found.address + offset) as *const u64) }, page.word);
                }
            }
        }
    }
}
