//! A radix tree from page numbers to frames. It grows in height as it has to, and is read without a lock.

use crate::fallible::{Errno, try_box};
use alloc::boxed::Box;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

const BITS: u32 = 6;
/// The low bits of a root, which hold the number of levels.
const HEIGHT: usize = 15;

#[repr(align(64))]
struct Node([AtomicUsize; 1 << BITS]);

/// A tree as of one moment. The lowest slots hold the addresses of frames in the direct map, or 0.
///
/// Whoever calls a method must keep the nodes from being freed meanwhile.
#[derive(Clone, Copy)]
pub struct Root(pub usize);

fn new_node(first: usize) -> Result<usize, Errno> {
    let node = try_box(Node([const { AtomicUsize::new(0) }; 1 << BITS]))?;
    node.0[0].store(first, Release);
    Ok(Box::into_raw(node) as usize)
}

/// # Safety
/// `node` must be a node that stays alive while the result is used.
#[inline(always)]
unsafe fn slot<'a>(node: usize, level: u32, page: u64) -> &'a AtomicUsize {
    // SAFETY: the caller vouches for it.
    unsafe { &(*(node as *const Node)).0[(page >> (level * BITS)) as usize % (1 << BITS)] }
}

impl Root {
    #[inline(always)]
    fn height(self) -> u32 {
        (self.0 & HEIGHT) as u32
    }

    #[inline(always)]
    fn top(self) -> usize {
        self.0 & !HEIGHT
    }

    #[inline(always)]
    fn covers(self, page: u64) -> bool {
        page >> (self.height() * BITS) == 0
    }

    /// # Safety
    /// See the type.
    #[inline(always)]
    pub unsafe fn get(self, page: u64) -> Option<usize> {
        let mut word = if self.covers(page) { self.top() } else { 0 };
        for level in (0..self.height()).rev() {
            if word == 0 {
                break;
            }
            // SAFETY: above the lowest level, a word is a node.
            word = unsafe { slot(word, level, page) }.load(Acquire);
        }
        (word != 0).then_some(word)
    }

    /// The slots of a page and of those after it in the same node, or none if there is no such node.
    ///
    /// # Safety
    /// See the type, for as long as the result is used.
    #[inline(always)]
    pub unsafe fn slots_from<'a>(self, page: u64) -> &'a [AtomicUsize] {
        if self.height() == 0 {
            return &[];
        }
        // SAFETY: without its lowest level it is a tree whose lowest words are nodes.
        unsafe {
            let node = Self(self.0 - 1).get(page >> BITS).map(|node| &*(node as *const Node));
            node.map_or(&[], |node| &node.0[page as usize % (1 << BITS)..])
        }
    }

    /// The first page from `from` on that has a frame, and that frame.
    ///
    /// # Safety
    /// See the type.
    pub unsafe fn next(self, from: u64) -> Option<(u64, usize)> {
        let mut page = from;
        while self.covers(page) && self.top() != 0 {
            let (mut word, mut level) = (self.top(), self.height());
            while word != 0 && level > 0 {
                level -= 1;
                // SAFETY: above the lowest level, a word is a node.
                word = unsafe { slot(word, level, page) }.load(Acquire);
            }
            if word != 0 {
                return Some((page, word));
            }
            page = ((page >> (level * BITS)) + 1) << (level * BITS);
        }
        None
    }

    /// Frees the nodes, and passes each frame to `release`.
    ///
    /// # Safety
    /// Nothing may use the tree any more.
    pub unsafe fn destroy(self, release: &mut impl FnMut(usize)) {
        if self.top() == 0 {
            return;
        }
        if self.height() == 0 {
            return release(self.top());
        }
        // SAFETY: `new_node` made it, and the tree owns all below it.
        unsafe {
            let node = Box::from_raw(self.top() as *mut Node);
            for slot in &node.0 {
                Self(slot.load(Acquire) | (self.height() as usize - 1)).destroy(release);
            }
        }
    }
}

/// Gives a page a frame, or with 0 takes it away. That needs no memory if the page has had one.
///
/// # Safety
/// `root` must hold a [`Root`], and nobody else may change that tree meanwhile. `page` must be below 2^54.
pub unsafe fn set(root: &AtomicUsize, page: u64, frame: usize) -> Result<(), Errno> {
    let mut tree = Root(root.load(Acquire));
    while !tree.covers(page) {
        tree = Root(new_node(tree.top())? | (tree.height() as usize + 1));
        root.store(tree.0, Release);
    }
    let (mut place, mut node) = (root, tree.top());
    for level in (0..tree.height()).rev() {
        if node == 0 {
            node = new_node(0)?;
            place.store(node, Release);
        }
        // SAFETY: it is a node of the caller's tree.
        place = unsafe { slot(node, level, page) };
        node = place.load(Acquire);
    }
    place.store(frame, Release);
    Ok(())
}
