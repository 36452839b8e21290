//! As much of `NETLINK_ROUTE` as lists the interfaces and their addresses. The C library asks this way for
//! `if_nameindex`, `getifaddrs` and `getaddrinfo`.

use super::message::{Header, Reply};
use crate::interfaces::{self, Interface};
use alloc::vec::Vec;
use linux_raw_sys::errno::{ENODEV, EOPNOTSUPP};
use linux_raw_sys::net::{AF_INET, AF_INET6};
use linux_raw_sys::netlink::IFA_F_PERMANENT;
use tutti_memory::Errno;
use zerocopy::IntoBytes;

const NEW_LINK: u16 = 16;
const GET_LINK: u16 = 18;
const NEW_ADDRESS: u16 = 20;
const GET_ADDRESS: u16 = 22;

/// The attributes of a link.
mod link {
    pub const ADDRESS: u16 = 1;
    pub const BROADCAST: u16 = 2;
    pub const NAME: u16 = 3;
    pub const MTU: u16 = 4;
    pub const QUEUE_LENGTH: u16 = 13;
}

/// Those of an address.
mod address {
    pub const ADDRESS: u16 = 1;
    pub const LOCAL: u16 = 2;
    pub const LABEL: u16 = 3;
    pub const BROADCAST: u16 = 4;
}

const SCOPE_HOST: u8 = 254;

impl Reply {
    fn link(&mut self, it: &Interface) -> Result<(), Errno> {
        self.begin(NEW_LINK)?;
        self.append(&[[0, it.hardware].as_bytes(), [it.index, it.flags, 0].as_bytes()])?;
        self.name(link::NAME, it.name)?;
        self.attribute(link::MTU, it.mtu.as_bytes())?;
        self.attribute(link::QUEUE_LENGTH, &[0; 4])?;
        self.attribute(link::ADDRESS, &it.mac)?;
        self.attribute(link::BROADCAST, &[if it.is_loopback() { 0 } else { 0xff }; 6])
    }

    fn address(&mut self, it: &Interface, family: u32, prefix: u8, octets: &[u8]) -> Result<(), Errno> {
        let scope = if it.is_loopback() { SCOPE_HOST } else { 0 };
        self.begin(NEW_ADDRESS)?;
        self.append(&[&[family as u8, prefix, IFA_F_PERMANENT as u8, scope], it.index.as_bytes()])?;
        self.attribute(address::ADDRESS, octets)
    }

    fn addresses(&mut self, family: u32) -> Result<(), Errno> {
        for it in interfaces::all().filter(|_| family != AF_INET6) {
            self.address(it, AF_INET, it.prefix, &it.ipv4.octets())?;
            self.attribute(address::LOCAL, &it.ipv4.octets())?;
            if !it.is_loopback() {
                self.attribute(address::BROADCAST, &it.broadcast().octets())?;
            }
            self.name(address::LABEL, it.name)?;
        }
        for it in interfaces::all().filter(|_| family != AF_INET) {
            if let Some(ip) = it.ipv6 {
                self.address(it, AF_INET6, 128, &ip.octets())?;
            }
        }
        Ok(())
    }
}

/// The answer to a request from `port`, if it wants one.
pub fn answer(request: Header, body: &[u8], port: u32) -> Result<Option<Vec<u8>>, Errno> {
    if !request.is_request() {
        return Ok(None);
    }
    let (mut reply, is_dump) = (Reply::to(request, port), request.is_dump());
    match request.kind {
        GET_LINK if is_dump => interfaces::all().try_for_each(|it| reply.link(it))?,
        GET_ADDRESS if is_dump => reply.addresses(body.first().copied().unwrap_or(0).into())?,
        GET_LINK => match interfaces::all().find(|it| body.get(4..8) == Some(it.index.as_bytes())) {
            Some(it) => reply.link(it)?,
            None => reply.error(ENODEV, request)?,
        },
        _ => reply.error(EOPNOTSUPP, request)?,
    }
    reply.finish().map(Some)
}
