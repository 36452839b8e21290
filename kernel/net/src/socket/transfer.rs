//! Sending and receiving, on each kind of socket.

use super::bind::take_netlink_port;
use super::{Role, Socket};
use crate::address::{self, Address, Family, Kind};
use crate::ancillary::{Ancillary, Attached};
use crate::connection::MESSAGE_MARGIN;
use crate::mailbox::Mailbox;
use crate::names::Resolve;
use crate::netlink::{self, Header, Request};
use crate::options::{IP, IPV6, Options, UDP, setting};
use crate::queue::{Received, take_message};
use crate::{card, ports};
use core::mem::take;
use core::net::SocketAddr;
use linux_raw_sys::errno::*;
use linux_raw_sys::net::*;
use tutti_memory::fallible::TryGrow;
use tutti_memory::{Errno, IoBuffer, Shared};
use zerocopy::FromBytes;

/// What is left of a packet's 16-bit length after the headers that it counts.
const LARGEST_UDP: [usize; 2] = [65535 - 20 - 8, 65535 - 8];
const MSG_FASTOPEN: u32 = 0x2000_0000;

/// Where a message is to go.
pub enum Destination {
    /// Where the socket is connected to.
    Peer,
    /// To a Unix socket, whose mailbox may be full.
    Unix(Shared<Mailbox>),
    /// To a port.
    Inet(SocketAddr),
}

impl Socket {
    /// Where the address of a `sendto` leads. `find` leads from a path to its inode.
    pub fn destination(&self, raw: &[u8], find: Resolve) -> Result<Destination, Errno> {
        match (self.family, self.kind) {
            _ if raw.is_empty() => Ok(Destination::Peer),
            (Family::Unix, Kind::Stream) => Err(if self.end().is_some() { EISCONN } else { EOPNOTSUPP }),
            (_, Kind::Stream | Kind::SeqPacket) => Ok(Destination::Peer),
            (Family::Unix, _) => Ok(Destination::Unix(self.find_name(raw, find)?.mailbox.ok_or(EPROTOTYPE)?)),
            (Family::Netlink, _) if address::parse_netlink(raw)? == 0 => Ok(Destination::Peer),
            (Family::Netlink, _) => Err(ECONNREFUSED),
            _ => Some(self.parse_udp(raw)?).filter(|to| to.port() != 0).map(Destination::Inet).ok_or(EINVAL),
        }
    }

    /// Sends a message, or as much of a stream as there is room for. `ancillary` is taken if it is sent.
    #[inline]
    pub fn send(
        &self,
        from: &mut IoBuffer,
        flags: u32,
        to: &Destination,
        ancillary: &mut Attached,
    ) -> Result<usize, Errno> {
        if let Some(mailbox) = &self.mailbox {
            return self.send_datagram(mailbox, from, flags, to, ancillary);
        }
        if flags & MSG_FASTOPEN != 0 && self.family.is_inet() {
            return Err(EOPNOTSUPP);
        }
        self.end()
            .ok_or(if self.family == Family::Unix { ENOTCONN } else { EPIPE })?
            .send(from, flags, ancillary)
    }

    #[inline(never)]
    fn send_datagram(
        &self,
        own: &Mailbox,
        from: &mut IoBuffer,
        flags: u32,
        to: &Destination,
        ancillary: &mut Attached,
    ) -> Result<usize, Errno> {
        if flags & MSG_OOB != 0 {
            return Err(EOPNOTSUPP);
        }
        own.check_owner_may_send()?;
        let bytes = from.remaining();
        match self.family {
            Family::Unix => self.send_unix(from, to, ancillary)?,
            Family::Netlink => self.ask_kernel(own, from)?,
            Family::Inet | Family::Inet6 => self.send_udp(own, from, flags, to, ancillary)?,
        }
        Ok(bytes)
    }

    fn send_unix(
        &self,
        from: &mut IoBuffer,
        to: &Destination,
        ancillary: &mut Attached,
    ) -> Result<(), Errno> {
        let mut state = self.state.lock();
        let ((Destination::Unix(target), _) | (_, Role::Paired(target))) = (to, &state.role) else {
            return Err(ENOTCONN);
        };
        let target = target.clone();
        if from.remaining() > state.options.send_buffer() - MESSAGE_MARGIN {
            return Err(EMSGSIZE);
        }
        self.name_if_it_passes_credentials(&mut state)?;
        let admitted = target.admits(self.queue.id());
        if admitted == Err(ECONNREFUSED) && matches!(to, Destination::Peer) {
            self.leave(take(&mut state.role));
            state.peer = None;
        }
        if admitted? || state.options.is_on(setting!(SOL_SOCKET, SO_PASSCRED)) {
            Ancillary::sign(ancillary)?;
        }
        if !matches!(state.local, Address::Unnamed) {
            Ancillary::of(ancillary)?.from = state.local.clone();
        }
        drop(state);
        target.deliver(take_message(from)?, ancillary)
    }

    fn ask_kernel(&self, own: &Mailbox, from: &mut IoBuffer) -> Result<(), Errno> {
        let mut state = self.state.lock();
        if from.remaining() > state.options.send_buffer() - MESSAGE_MARGIN {
            return Err(EMSGSIZE);
        }
        take_netlink_port(&mut state, 0)?;
        let Address::Netlink(number) = state.local else { return Err(EINVAL) };
        drop(state);
        let (datagram, service) = (take_message(from)?, netlink::service(self.protocol).ok_or(ECONNREFUSED)?);
        let Ok((header, body)) = Header::read_from_prefix(&datagram) else { return Ok(()) };
        let (port, subscription) = (self.netlink_port()?, &mut self.state.lock().subscription);
        match service(Request { header, body, number, port, subscription })? {
            Some(_) if !own.has_room() => Err(ENOBUFS),
            Some(reply) => own.deliver(reply, &mut None),
            None => Ok(()),
        }
    }

    fn send_udp(
        &self,
        own: &Mailbox,
        from: &mut IoBuffer,
        flags: u32,
        to: &Destination,
        ancillary: &mut Attached,
    ) -> Result<(), Errno> {
        let mut state = self.state.lock();
        let peer = state.peer.as_ref().and_then(Address::inet);
        let mut to = if let Destination::Inet(to) = to { *to } else { peer.ok_or(EDESTADDRREQ)? };
        let (route, mut source) = self.route(&mut state, to)?;
        to.set_ip(route.destination);
        let mut data = take(&mut state.corked);
        if data.len() + from.remaining() > LARGEST_UDP[usize::from(to.is_ipv6())] {
            return Err(EMSGSIZE);
        }
        data.try_make_room(from.remaining())?;
        from.take_onto(&mut data, usize::MAX)?;
        if flags & MSG_MORE != 0 {
            state.corked = data;
            return Ok(());
        }
        let details = Ancillary::of(ancillary)?;
        let [hop_limit, traffic_class] = header_defaults(&state.options, to);
        let hop_limit = *details.header.hop_limit.get_or_insert(hop_limit);
        details.header.traffic_class.get_or_insert(traffic_class);
        if let Some(chosen) = details.header.local.replace(to.ip()).filter(|ip| ip.is_ipv4() == to.is_ipv4())
        {
            source.set_ip(chosen);
        }
        details.from = Address::Inet(source);
        let wants_errors =
            [setting!(IP, IP_RECVERR), setting!(IPV6, IPV6_RECVERR)].map(|it| state.options.is_on(it));
        drop(state);

        if route.through_card {
            return if self.protocol == UDP {
                card::send_datagram(data, source, to, hop_limit)
            } else {
                Err(ENETUNREACH)
            };
        }
        match ports::find(self.protocol, source, to).and_then(|binding| binding.mailbox) {
            Some(mailbox) => mailbox.deliver_or_drop(data, ancillary.take()),
            None if peer == Some(to) || wants_errors.contains(&true) => own.set_error(ECONNREFUSED),
            None => {}
        }
        Ok(())
    }

    /// Receives a message, or the bytes of a stream that have come. At its end that is none.
    #[inline]
    pub fn receive(&self, to: &mut IoBuffer, flags: u32) -> Result<Received, Errno> {
        match &self.mailbox {
            Some(_) if flags & MSG_OOB != 0 && !self.family.is_inet() => Err(EOPNOTSUPP),
            Some(mailbox) => mailbox.receive(to, flags),
            None => {
                let is_unix_stream = self.family == Family::Unix && self.kind == Kind::Stream;
                self.end().ok_or(if is_unix_stream { EINVAL } else { ENOTCONN })?.receive(to, flags)
            }
        }
    }

    /// Whether so many bytes of a stream are waiting, or waiting for them would be in vain.
    pub fn is_readable(&self, bytes: usize) -> bool {
        match &self.mailbox {
            Some(mailbox) => mailbox.poll() != 0,
            None => self.end().is_none_or(|end| end.is_readable(bytes)),
        }
    }

    /// Whether an error waits to be reported, or nothing more will arrive.
    pub fn has_stopped(&self) -> bool {
        self.end().is_none_or(|end| end.has_stopped())
    }

    /// `SO_RCVLOWAT`.
    #[inline]
    pub fn low_water(&self) -> usize {
        self.state.lock().options.get(setting!(SOL_SOCKET, SO_RCVLOWAT)) as usize
    }

    /// The address that `recvfrom` reports with a message, if any.
    pub fn sender(&self, received: &Received) -> Option<Address> {
        let address = match (self.family, &received.ancillary) {
            (Family::Netlink, _) => Address::Netlink(0),
            (Family::Unix, _) if self.mailbox.is_none() => self.state.lock().peer.clone()?,
            (_, ancillary) => ancillary.as_ref()?.from.clone(),
        };
        Some(address).filter(|address| !matches!(address, Address::Unnamed))
    }
}

/// The hop limit and the traffic class of a socket's packets to `to`.
fn header_defaults(options: &Options, to: SocketAddr) -> [u8; 2] {
    let settings = match to {
        SocketAddr::V4(_) => [setting!(IP, IP_TTL), setting!(IP, IP_TOS)],
        SocketAddr::V6(_) => [setting!(IPV6, IPV6_UNICAST_HOPS), setting!(IPV6, IPV6_TCLASS)],
    };
    settings.map(|setting| options.get(setting) as u8)
}
