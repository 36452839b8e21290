//! Reads files by their paths, with a small cache of the server's handles (*fids*) for those used last.

use super::message::{HEADER_BYTES, Kind, QID_BYTES, Reply, Request};
use crate::lower::{ListEach, LowerAttributes, is_name};
use arrayvec::ArrayVec;
use linux_raw_sys::errno::{EIO, ENAMETOOLONG, ENOENT};
use linux_raw_sys::general::{O_DIRECTORY, O_RDONLY, S_IFMT};
use tutti_memory::Errno;

const ROOT: u32 = u32::MAX - 1;
const NO_FID: u32 = u32::MAX;
const VERSION: &[u8] = b"9P2000.L";
/// The most names that one request may walk.
const NAMES_A_WALK: usize = 16;
const CACHED_FIDS: usize = 32;
/// A longer path is walked every time.
const CACHED_PATH_BYTES: usize = 240;

/// The way to a server.
pub trait Transport {
    /// The most bytes that a reply may have.
    const REPLY_BYTES: usize;
    /// Where to write the next request.
    fn request(&mut self) -> &mut [u8];
    /// Sends that many bytes of it, and waits for the reply.
    fn exchange(&mut self, bytes: usize) -> Option<&[u8]>;
}

/// The fid whose number is the slot's.
#[derive(Default)]
struct Slot {
    exists: bool,
    is_open: bool,
    path: Option<ArrayVec<u8, CACHED_PATH_BYTES>>,
    last_used: u64,
}

pub struct Client<T> {
    transport: T,
    /// The most that one request reads.
    piece: u32,
    slots: [Slot; CACHED_FIDS],
    uses: u64,
}

impl<T: Transport> Client<T> {
    pub fn connect(transport: T) -> Result<Self, Errno> {
        let mut client = Self { transport, piece: 0, slots: Default::default(), uses: 0 };
        let mut reply =
            client.ask(Kind::Version, |request| _ = request.u32(T::REPLY_BYTES as u32).string(VERSION))?;
        let (largest, version) = (reply.u32()?.min(T::REPLY_BYTES as u32), reply.string()?);
        // In whole pages, since that is how files are read.
        let piece = largest.saturating_sub(HEADER_BYTES as u32 + 4) & !0xfff;
        if version != VERSION || piece == 0 {
            return Err(EIO);
        }
        client.piece = piece;
        client
            .ask(Kind::Attach, |request| _ = request.u32(ROOT).u32(NO_FID).string(b"").string(b"").u32(0))?;
        Ok(client)
    }

    fn ask(&mut self, kind: Kind, write: impl FnOnce(&mut Request)) -> Result<Reply<'_>, Errno> {
        let mut request = Request::new(self.transport.request(), kind);
        write(&mut request);
        let length = request.finish()?;
        Reply::parse(self.transport.exchange(length).ok_or(EIO)?, kind)
    }

    /// A fid for `path`, in the place of the one that was used longest ago.
    fn fid(&mut self, path: &[u8]) -> Result<u32, Errno> {
        self.uses += 1;
        let is_wanted = |slot: &Slot| slot.path.as_deref() == Some(path);
        if let Some(index) = self.slots.iter().position(is_wanted) {
            self.slots[index].last_used = self.uses;
            return Ok(index as u32);
        }
        let index = (0..CACHED_FIDS).min_by_key(|&index| self.slots[index].last_used).unwrap_or(0);
        if core::mem::take(&mut self.slots[index]).exists {
            // The fid is gone even if this fails.
            _ = self.ask(Kind::Clunk, |request| _ = request.u32(index as u32));
        }
        self.walk(index, path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()))?;
        let slot = &mut self.slots[index];
        slot.last_used = self.uses;
        slot.path = path.try_into().ok();
        Ok(index as u32)
    }

    fn walk<'a>(&mut self, slot: usize, names: impl Iterator<Item = &'a [u8]>) -> Result<(), Errno> {
        let mut names = names.peekable();
        while !self.slots[slot].exists || names.peek().is_some() {
            let from = if self.slots[slot].exists { slot as u32 } else { ROOT };
            let some: ArrayVec<_, NAMES_A_WALK> = names.by_ref().take(NAMES_A_WALK).collect();
            let mut reply = self.ask(Kind::Walk, |request| {
                request.u32(from).u32(slot as u32).u16(some.len() as u16);
                for name in &some {
                    request.string(name);
                }
            })?;
            if usize::from(reply.u16()?) != some.len() {
                return Err(ENOENT);
            }
            self.slots[slot].exists = true;
        }
        Ok(())
    }

    fn open(&mut self, path: &[u8], flags: u32) -> Result<u32, Errno> {
        let fid = self.fid(path)?;
        if !self.slots[fid as usize].is_open {
            self.ask(Kind::Open, |request| _ = request.u32(fid).u32(flags))?;
            self.slots[fid as usize].is_open = true;
        }
        Ok(fid)
    }

    pub fn attributes(&mut self, path: &[u8]) -> Result<LowerAttributes, Errno> {
        const WHAT_STAT_HAS: u64 = 0x7ff;
        let fid = self.fid(path)?;
        let mut reply = self.ask(Kind::GetAttributes, |request| _ = request.u32(fid).u64(WHAT_STAT_HAS))?;
        let (_valid, _qid) = (reply.u64()?, reply.bytes(QID_BYTES)?);
        let (mode, user, group) = (reply.u32()?, reply.u32()?, reply.u32()?);
        let (_links, _device, size) = (reply.u64()?, reply.u64()?, reply.u64()?);
        let (_block_size, _blocks) = (reply.u64()?, reply.u64()?);
        let mut times = [0; 3];
        for time in &mut times {
            let (seconds, nanoseconds) = (reply.u64()? as i64, reply.u64()? as i64);
            *time = seconds.saturating_mul(1_000_000_000).saturating_add(nanoseconds);
        }
        Ok(LowerAttributes { mode, user, group, size, times })
    }

    pub fn read_link(&mut self, path: &[u8], out: &mut [u8]) -> Result<usize, Errno> {
        let fid = self.fid(path)?;
        let target = self.ask(Kind::ReadLink, |request| _ = request.u32(fid))?.string()?;
        out.get_mut(..target.len()).ok_or(ENAMETOOLONG)?.copy_from_slice(target);
        Ok(target.len())
    }

    /// Reads up to `length` bytes, and returns how many there were. `each` gets them in pieces, each with the
    /// number of bytes before it, which is a multiple of a page.
    pub fn read(
        &mut self,
        path: &[u8],
        offset: u64,
        length: usize,
        mut each: impl FnMut(usize, &[u8]),
    ) -> Result<usize, Errno> {
        let fid = self.open(path, O_RDONLY)?;
        let mut done = 0;
        while done < length {
            let (at, wanted) = (offset + done as u64, (length - done).min(self.piece as usize));
            let data =
                self.ask(Kind::Read, |request| _ = request.u32(fid).u64(at).u32(wanted as u32))?.data()?;
            if data.len() > wanted {
                return Err(EIO);
            }
            each(done, data);
            done += data.len();
            if data.len() < wanted {
                break;
            }
        }
        Ok(done)
    }

    /// Passes each name in a folder to `each`, with the bits of its mode that tell its kind, or 0.
    pub fn list(&mut self, path: &[u8], each: ListEach) -> Result<(), Errno> {
        let mut position = 0;
        loop {
            let (fid, piece, before) = (self.open(path, O_RDONLY | O_DIRECTORY)?, self.piece, position);
            let mut reply =
                self.ask(Kind::ReadFolder, |request| _ = request.u32(fid).u64(before).u32(piece))?;
            let mut entries = reply.nested()?;
            if entries.is_empty() {
                return Ok(());
            }
            while !entries.is_empty() {
                let (_qid, next, [kind], name) =
                    (entries.bytes(QID_BYTES)?, entries.u64()?, entries.array()?, entries.string()?);
                position = next;
                if is_name(name) {
                    each(name, u32::from(kind) << 12 & S_IFMT)?;
                }
            }
            if position == before {
                return Err(EIO);
            }
        }
    }
}
