//! The format of requests and replies.

use alloc::vec::Vec;
use linux_raw_sys::netlink::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_MULTI, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NLMSG_MIN_TYPE,
};
use tutti_memory::Errno;
use tutti_memory::fallible::TryGrow;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Linux's `struct nlmsghdr`.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    length: u32,
    /// What the message is.
    pub kind: u16,
    flags: u16,
    sequence: u32,
    port: u32,
}

impl Header {
    /// Whether the message asks for an answer.
    pub fn is_request(&self) -> bool {
        u32::from(self.flags) & NLM_F_REQUEST != 0 && u32::from(self.kind) >= NLMSG_MIN_TYPE
    }

    /// Whether it wants to hear that it has succeeded.
    pub fn wants_acknowledgement(&self) -> bool {
        u32::from(self.flags) & NLM_F_ACK != 0 && !self.is_dump()
    }

    /// Whether it asks for all of something.
    pub fn is_dump(&self) -> bool {
        u32::from(self.flags) & NLM_F_DUMP != 0
    }
}

/// A datagram of messages. The default is one that answers no request.
#[derive(Default)]
pub struct Reply {
    bytes: Vec<u8>,
    header: Header,
    /// Where the last message begins.
    start: usize,
}

impl Reply {
    /// One for a request from a port.
    pub fn to(request: Header, port: u32) -> Self {
        let flags = if request.is_dump() { NLM_F_MULTI as u16 } else { 0 };
        Self { header: Header { flags, port, ..request }, ..Self::default() }
    }

    /// Begins another message.
    pub fn begin(&mut self, kind: u16) -> Result<(), Errno> {
        self.start = self.bytes.len();
        self.append(&[Header { kind, ..self.header }.as_bytes()])
    }

    /// Appends to the last message, and pads it.
    pub fn append(&mut self, parts: &[&[u8]]) -> Result<(), Errno> {
        for part in parts {
            self.bytes.try_extend(part)?;
        }
        self.bytes.try_extend(&[0; 3][..self.bytes.len().wrapping_neg() % 4])?;
        let length = (self.bytes.len() - self.start) as u32;
        self.bytes[self.start..][..4].copy_from_slice(length.as_bytes());
        Ok(())
    }

    /// Appends an attribute.
    pub fn attribute(&mut self, kind: u16, value: &[u8]) -> Result<(), Errno> {
        self.append(&[[4 + value.len() as u16, kind].as_bytes(), value])
    }

    /// Appends one that is a string.
    pub fn name(&mut self, kind: u16, name: &str) -> Result<(), Errno> {
        self.append(&[[5 + name.len() as u16, kind].as_bytes(), name.as_bytes(), &[0]])
    }

    /// Says why a request has failed, or with 0 that it has not.
    pub fn error(&mut self, errno: Errno, request: Header) -> Result<(), Errno> {
        self.header.flags = 0;
        self.begin(NLMSG_ERROR as u16)?;
        self.append(&[errno.wrapping_neg().as_bytes(), request.as_bytes()])
    }

    /// The datagram. A dump gets its last message.
    pub fn finish(mut self) -> Result<Vec<u8>, Errno> {
        if self.header.flags != 0 {
            self.begin(NLMSG_DONE as u16)?;
            self.append(&[&[0; 4]])?;
        }
        Ok(self.bytes)
    }
}
