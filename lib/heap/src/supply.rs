//! Where slabs come from and go back to.
//!
//! A 4 KiB slab is a frame. Spans are cut from 2 MiB frames that all classes and caches of a node share.
//! With no such frame to be had, a span is put together from 4 KiB frames in the large range.

use crate::index::{Entry, Kind};
use crate::large::Spill;
use crate::slab::{List, SPAN, Shape, Slab};
use crate::{Heap, LARGE_PAGE, PAGE, Platform, poison};
use core::ptr::NonNull;
use tutti_base::{NodeId, PageSize};

const SPANS_PER_FRAME: usize = LARGE_PAGE / SPAN;
/// Free spans are formatted only so that they can be in a list.
const UNUSED: Shape = Shape::new(SPAN / 2);

/// A node's 2 MiB frames.
pub struct Spans {
    /// The free spans of frames that have others in use.
    free: List,
    /// One frame with none in use, so that a lone object that comes and goes does not move 2 MiB. Its
    /// first span stands for it.
    spare: Option<Slab>,
    pub frames: usize,
}

/// The spans of the frame that holds `span`.
fn siblings(span: NonNull<u8>) -> impl DoubleEndedIterator<Item = NonNull<u8>> {
    // SAFETY: these lie in the same frame.
    (0..SPANS_PER_FRAME).map(move |n| unsafe { span.sub(span.addr().get() % LARGE_PAGE).add(n * SPAN) })
}

fn first_sibling(span: NonNull<u8>) -> Slab {
    // SAFETY: a frame that was cut up starts with a span.
    unsafe { Slab::around(span.sub(span.addr().get() % LARGE_PAGE), SPAN) }
}

impl Spans {
    pub const fn new() -> Self {
        Self { free: List::new(), spare: None, frames: 0 }
    }

    fn take(&mut self, node: NodeId, platform: &impl Platform) -> Option<NonNull<u8>> {
        if self.free.first().is_none() {
            let fresh = || platform.take_frame(node, PageSize::Large).inspect(|_| self.frames += 1);
            let frame = self.spare.take().map(Slab::base).or_else(fresh)?;
            // SAFETY: nothing in the frame is in use.
            unsafe {
                siblings(frame).rev().for_each(|span| self.free.push(Slab::format(span, UNUSED, 0, node)));
                first_sibling(frame).spans_in_use().write(0);
            }
        }
        let span = self.free.pop()?.base();
        // SAFETY: the count is ours under this lock.
        unsafe { *first_sibling(span).spans_in_use().as_ptr() += 1 };
        Some(span)
    }

    /// # Safety
    /// `span` came from `take`, and is no longer used.
    unsafe fn give(&mut self, span: NonNull<u8>, node: NodeId, platform: &impl Platform) {
        // SAFETY: the span is ours again, and the count is ours under this lock.
        let in_use = unsafe {
            self.free.push(Slab::format(span, UNUSED, 0, node));
            first_sibling(span).spans_in_use().as_mut()
        };
        *in_use -= 1;
        if *in_use == 0 {
            // SAFETY: each is a free span, and so in the list.
            siblings(span).for_each(|span| self.free.remove(unsafe { Slab::around(span, SPAN) }));
            self.release_spare(platform);
            self.spare = Some(first_sibling(span));
        }
    }

    pub fn release_spare(&mut self, platform: &impl Platform) {
        if let Some(spare) = self.spare.take() {
            self.frames -= 1;
            // SAFETY: no span of the spare frame is in use or in a list.
            unsafe { platform.return_frame(spare.base(), PageSize::Large) };
        }
    }
}

impl<P: Platform> Heap<P> {
    /// An empty slab on `node`. May wait for other cores.
    #[inline]
    pub(crate) fn new_slab(&self, shape: Shape, owner: usize, node: NodeId) -> Option<Slab> {
        let entry = Entry::new(Kind::Slab, node, shape.slab_bytes() / PAGE);
        let direct = match shape.slab_bytes() {
            PAGE => Some(self.platform.take_frame(node, PageSize::Small)?),
            _ => self.nodes[node.index()].spans.lock().take(node, &self.platform),
        };
        let base = direct.or_else(|| self.map_range(entry, SPAN, Spill::Never))?;
        // SAFETY: the memory is fresh, and as long and as aligned as the shape asks.
        let slab = unsafe { Slab::format(base, shape, owner, node) };
        if direct.is_some() && self.enter(base.addr().get(), entry).is_err() {
            // SAFETY: nobody has seen the slab.
            unsafe { self.release_direct(slab) };
            return None;
        }
        poison::fill_slab(slab);
        Some(slab)
    }

    /// Gives back empty slabs that their depot has let go of. Never waits for another core.
    #[inline]
    pub(crate) fn release_slabs(&self, mut slabs: List) {
        while let Some(slab) = slabs.pop() {
            self.release_slab(slab);
        }
    }

    #[inline(never)]
    fn release_slab(&self, slab: Slab) {
        let base = slab.base().addr().get();
        if self.platform.large_range().contains(&base) {
            let entry = Entry::new(Kind::Slab, slab.node(), SPAN / PAGE);
            // SAFETY: the slab is empty, and `new_slab` mapped it with this entry.
            unsafe { self.unmap_range(base, entry, entry.pages()) };
        } else {
            self.rewrite(base, None);
            // SAFETY: the slab is empty and out of the index.
            unsafe { self.release_direct(slab) };
        }
    }

    /// # Safety
    /// `slab` lies in the direct map, and nothing refers to it any more.
    unsafe fn release_direct(&self, slab: Slab) {
        let (base, node) = (slab.base(), slab.node());
        // SAFETY: the memory goes back to where `new_slab` got it.
        unsafe {
            match slab.shape().slab_bytes() {
                PAGE => self.platform.return_frame(base, PageSize::Small),
                _ => self.nodes[node.index()].spans.lock().give(base, node, &self.platform),
            }
        }
    }
}
