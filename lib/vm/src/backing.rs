//! Memory whose contents come from an object, such as a file.

use crate::error::Error;
use alloc::boxed::Box;
use core::alloc::Layout;
use core::any::Any;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, Ordering};
use tutti_base::NodeId;
use tutti_vspace::PAGE;

/// What a region's pages are filled from.
///
/// The object may keep frames of its own. It is then one of their owners, and each mapping is another: a shared
/// mapping writes to the frame, and a private one copies it first. Offsets are multiples of 4 KiB. All look-ups
/// are made with a table locked, so they must be short, and must not use the address space.
///
/// # Safety
/// A frame that a method returns must be the object's own. It must stay so until [`close`](Self::close), or until the
/// object gives up its share through [`Logs::release_frame`](crate::Logs::release_frame), which it must not do between
/// [`enter`](Self::enter) and [`leave`](Self::leave).
pub unsafe trait Backing: Any + Send + Sync {
    /// The frame that the object has for a page, if any. [`Error::BadRange`] means that it ends before that.
    /// Any error is passed on to whoever wanted the page.
    fn find(&self, offset: u64) -> Result<Option<u64>, Error>;

    /// The same for a row of pages near one that is wanted, as far as their frames are at hand and worth mapping
    /// unasked. The caller allocates nothing until it has become an owner of those that it takes.
    fn find_nearby(&self, offset: u64, frames: &mut [Option<u64>]) {
        let _ = (offset, frames);
    }

    /// Gets a zeroed `frame`, seen as `bytes`, for a page that had none, and writes the contents there. It
    /// returns the frame that the object now has for the page: this one, or one that came first. With `None`
    /// the frame stays the mapping's alone. Any memory that it needs should come from `node`.
    fn fill(
        &self,
        offset: u64,
        frame: u64,
        bytes: &mut [u8; PAGE as usize],
        node: NodeId,
    ) -> Result<Option<u64>, Error>;

    /// A core is about to look for a frame.
    fn enter(&self) {}

    /// It has become an owner of the frame that it found, if it is going to.
    fn leave(&self) {}

    /// Whether its regions may never be made writable.
    fn is_read_only(&self) -> bool {
        false
    }

    /// The last mapping has gone. It passes each frame that it gives up to `release`.
    fn close(&self, release: &mut dyn FnMut(u64));
}

/// The time from [`Backing::enter`] to [`Backing::leave`].
pub struct Visit<'a>(&'a dyn Backing);

impl<'a> Visit<'a> {
    pub fn begin(object: &'a dyn Backing) -> Self {
        object.enter();
        Self(object)
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.0.leave();
    }
}

/// Moves a value to the heap, or fails.
pub fn try_box<T>(value: T) -> Result<Box<T>, Error> {
    if size_of::<T>() == 0 {
        return Ok(Box::new(value));
    }
    // SAFETY: the size is not 0.
    let place = NonNull::new(unsafe { alloc::alloc::alloc(Layout::new::<T>()) }).ok_or(Error::OutOfMemory)?;
    // SAFETY: the block is fresh, and comes from the global allocator with the layout that a box has.
    unsafe {
        place.cast().write(value);
        Ok(Box::from_raw(place.cast().as_ptr()))
    }
}

/// How addresses lead to a [`Backing`]. All entries of a region point at one, in any process that inherits it.
#[repr(align(128))]
pub struct Window {
    /// The bytes of address space that point here, and one for each other reference.
    references: AtomicU64,
    /// An address plus this is an offset.
    shift: AtomicU64,
    source: Source,
}

enum Source {
    Object(Box<dyn Backing>),
    /// A region that has moved sees its object through the first window, which it holds a reference to.
    First(NonNull<Window>),
}

impl Window {
    /// A window with one reference, which the caller has to [`release`](Self::release).
    pub fn open(object: impl Backing + 'static) -> Result<NonNull<Self>, Error> {
        Self::with(Source::Object(try_box(object)?))
    }

    /// Another window on the same object, likewise.
    pub fn duplicate(&self) -> Result<NonNull<Self>, Error> {
        let first = self.first();
        let window = Self::with(Source::First(NonNull::from(first)))?;
        first.acquire(1);
        Ok(window)
    }

    fn with(source: Source) -> Result<NonNull<Self>, Error> {
        let window = Self { references: AtomicU64::new(1), shift: AtomicU64::new(0), source };
        Ok(NonNull::from(Box::leak(try_box(window)?)))
    }

    fn first(&self) -> &Self {
        match &self.source {
            Source::Object(_) => self,
            // SAFETY: this window holds a reference to it.
            Source::First(first) => unsafe { first.as_ref() },
        }
    }

    pub fn object(&self) -> &dyn Backing {
        match &self.source {
            Source::Object(object) => &**object,
            Source::First(_) => self.first().object(),
        }
    }

    /// Says which offset is at `address`, before any entry points here.
    pub fn aim(&self, address: u64, offset: u64) {
        self.shift.store(offset.wrapping_sub(address), Ordering::Relaxed);
    }

    pub fn offset_of(&self, address: u64) -> u64 {
        address.wrapping_add(self.shift.load(Ordering::Relaxed))
    }

    /// Whether every address leads to the same page through both.
    pub fn agrees_with(&self, other: &Self) -> bool {
        core::ptr::eq(self.first(), other.first()) && self.offset_of(0) == other.offset_of(0)
    }

    pub fn acquire(&self, references: u64) {
        self.references.fetch_add(references, Ordering::Relaxed);
    }

    /// Gives up references. With the last, the object is closed and its frames go to `release`.
    ///
    /// # Safety
    /// The caller must hold that many.
    pub unsafe fn release(window: NonNull<Self>, references: u64, release: &mut dyn FnMut(u64)) {
        // SAFETY: the references keep it alive until they are subtracted.
        if unsafe { window.as_ref() }.references.fetch_sub(references, Ordering::AcqRel) != references {
            return;
        }
        // SAFETY: those were the last, and `with` made the window from a box.
        match unsafe { Box::from_raw(window.as_ptr()) }.source {
            Source::Object(object) => object.close(release),
            // SAFETY: `duplicate` took this reference.
            Source::First(first) => unsafe { Self::release(first, 1, release) },
        }
    }
}
