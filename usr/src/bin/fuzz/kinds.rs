//! The words in which `calls/` describes arguments.

use crate::arguments::Source;
use std::ffi::CStr;

/// What an argument means to its call. Now and then it is a wild value instead.
#[derive(Clone, Copy)]
pub enum Kind {
    /// This, and never anything wild.
    Exactly(i64),
    /// Less than this.
    Below(usize),
    /// From the first to the second.
    Between(usize, usize),
    /// One of these.
    OneOf(&'static [i32]),
    /// The first of these, and any few of the others.
    Flags(i32, &'static [i32]),
    /// Anything.
    Wild,
    /// Page-aligned, where the batch may map and unmap without harming itself.
    Address,
    /// Whole pages.
    Length,
    /// How much to transfer.
    Bytes,
    /// Something to read or write.
    Pointer,
    /// The address of one of these.
    Text(&'static [&'static CStr]),
    /// The address of these words.
    Struct(&'static [Kind]),
    /// The address of a few of these groups of words.
    Array(&'static [Kind]),
    /// The bytes of the latest `Struct` or `Text`, or the groups of the latest `Array`.
    Size,
    /// Two, four or eight values in one word.
    Packed(&'static [Kind]),
    /// Any of these.
    Either(&'static [Kind]),
    /// The one of these that the batch prefers. Lists of one length agree, so that an address suits its socket.
    Taste(&'static [Kind]),
    /// A process or thread of the batch's, or 0. It is never the supervisor, nor -1 for all.
    Id,
    /// A signal, but not the one that ends waiting.
    Signal,
    /// A set of those.
    Signals,
    /// Something that an earlier call made. If there is none yet, such a call is made first.
    Made(Pool),
    /// Any low descriptor.
    Descriptor,
    /// The address at which the call puts one or two `int`s, or a context, for this pool.
    Fills(Pool),
    /// No argument: the call's result is for this pool.
    Gives(Pool),
    /// What this returns, and never anything wild.
    With(fn(&mut Source) -> usize),
}

/// The things that calls make for later ones.
#[derive(Clone, Copy, PartialEq)]
pub enum Pool {
    File,
    Folder,
    Pipe,
    Terminal,
    /// An `eventfd`, a `signalfd` or the like.
    Events,
    Epoll,
    Socket,
    TimerFile,
    ProcessFile,
    Queue,
    Watcher,
    // The rest are no descriptors.
    Mapping,
    Frame,
    Process,
    Timer,
    Segment,
    Semaphores,
    Messages,
    /// For asynchronous input and output.
    Context,
}

impl Pool {
    pub const COUNT: usize = Self::Context as usize + 1;

    pub fn has_descriptors(self) -> bool {
        (self as usize) < Self::Mapping as usize
    }
}

use Kind::*;

pub const NULL: Kind = Below(1);
pub const FEW: Kind = Below(4);
/// Room for a result that the caller may do without.
pub const OPTIONAL: Kind = Either(&[Pointer, NULL]);
pub const NANOSECONDS: Kind = OneOf(&[0, 0, 1, 1000, 200_000, 900_000]);
/// A short `timespec` or `timeval`.
pub const TIME: Kind = Struct(&[NULL, NANOSECONDS]);
pub const VECTORS: Kind = Array(&[Pointer, Bytes]);
/// A mask of cores or nodes.
pub const MASK: Kind = Struct(&[OneOf(&[1, 2, 6, 8, 15, 255]), NULL]);
pub const SIGNALS: Kind = Struct(&[Signals]);
pub const SET_BYTES: Kind = OneOf(&[8]);
pub const CLOCK: Kind = OneOf(&[0, 0, 1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 11, -2, -6, -7, -8]);
/// A descriptor that can be read, written or waited for.
pub const STREAM: Kind = Either(&[
    Descriptor,
    Taste(&[
        Made(Pool::Pipe),
        Made(Pool::Socket),
        Made(Pool::Terminal),
        Either(&[Made(Pool::Events), Made(Pool::Watcher), Made(Pool::TimerFile), Made(Pool::Queue)]),
        Made(Pool::File),
    ]),
]);
