//! A socket: its state, and its life as a file. The calls on it are in the modules below.

mod bind;
mod connect;
mod control;
mod file;
mod options;
mod transfer;

pub use connect::Connecting;
pub use options::OptionValue;
pub use transfer::Destination;

use crate::address::{Address, Family, Kind};
use crate::caller::{Credentials, caller};
use crate::connection::{End, Party, Phase, Protocol};
use crate::listener::Listener;
use crate::mailbox::Mailbox;
use crate::names::Registration;
use crate::netlink::{self, Subscription};
use crate::options::{Options, TCP, UDP, UDP_LITE};
use crate::ports::Port;
use crate::rights;
use alloc::vec::Vec;
use core::mem::take;
use linux_raw_sys::errno::*;
use linux_raw_sys::net::*;
use tutti_arch::Lock;
use tutti_memory::{Errno, Shared};
use tutti_sched::WaitQueue;

/// Dropping it closes it. Sockets that belong to different cores share no line.
#[repr(align(64))]
pub struct Socket {
    state: Lock<State>,
    /// Its id is the socket's.
    queue: WaitQueue,
    /// Only a datagram socket has one.
    mailbox: Option<Shared<Mailbox>>,
    family: Family,
    kind: Kind,
    protocol: u32,
}

struct State {
    role: Role,
    options: Options,
    local: Address,
    /// For an IP socket, what `bind` was given. `local` goes back to it after a disconnect.
    chosen: Address,
    peer: Option<Address>,
    peer_credentials: Option<Credentials>,
    name: Option<Registration>,
    port: Option<Port>,
    /// The start of a UDP datagram, from `MSG_MORE`.
    corked: Vec<u8>,
    subscription: Subscription,
}

#[derive(Clone, Default)]
enum Role {
    #[default]
    Idle,
    Listening(Shared<Listener>),
    /// No `connect` has reported the outcome yet.
    Connecting(End),
    Connected(End),
    /// A Unix datagram socket that sends there.
    Paired(Shared<Mailbox>),
}

impl Role {
    #[inline]
    fn end(&self) -> Option<&End> {
        match self {
            Self::Connecting(end) | Self::Connected(end) => Some(end),
            _ => None,
        }
    }
}

/// Checks the arguments of `socket`, and fills in the default protocol.
fn classify(family: u32, kind: u32, protocol: u32) -> Result<(Family, Kind, u32), Errno> {
    const KINDS: u32 = 11;
    const PROTOCOLS: u32 = IPPROTO_MAX as u32;
    if family < AF_MAX && kind >= KINDS {
        return Err(EINVAL);
    }
    let families = [Family::Unix, Family::Inet, Family::Inet6, Family::Netlink];
    let family = families.into_iter().find(|&known| known as u32 == family).ok_or(EAFNOSUPPORT)?;
    let (kind, protocol) = match (family, kind, protocol) {
        (Family::Unix, _, 2..) => return Err(EPROTONOSUPPORT),
        (Family::Unix, SOCK_STREAM, _) => (Kind::Stream, 0),
        (Family::Unix, SOCK_DGRAM | SOCK_RAW, _) => (Kind::Datagram, 0),
        (Family::Unix, SOCK_SEQPACKET, _) => (Kind::SeqPacket, 0),
        (Family::Netlink, SOCK_DGRAM | SOCK_RAW, _) if netlink::service(protocol).is_some() => {
            (Kind::Datagram, protocol)
        }
        (Family::Netlink, SOCK_DGRAM | SOCK_RAW, _) => return Err(EPROTONOSUPPORT),
        (Family::Unix | Family::Netlink, ..) => return Err(ESOCKTNOSUPPORT),
        (_, _, PROTOCOLS..) => return Err(EINVAL),
        (_, SOCK_STREAM, 0 | TCP) => (Kind::Stream, TCP),
        (_, SOCK_DGRAM, 0 | UDP) => (Kind::Datagram, UDP),
        (_, SOCK_DGRAM, UDP_LITE) => (Kind::Datagram, UDP_LITE),
        (_, SOCK_STREAM | SOCK_DGRAM | SOCK_RAW, _) => return Err(EPROTONOSUPPORT),
        _ => return Err(ESOCKTNOSUPPORT),
    };
    Ok((family, kind, protocol))
}

impl Socket {
    /// What `socket` makes of its arguments, without the flags.
    pub fn new(family: u32, kind: u32, protocol: u32) -> Result<Self, Errno> {
        let (family, kind, protocol) = classify(family, kind, protocol)?;
        let (queue, options) = (WaitQueue::new()?, Options::new(family, kind));
        let mailbox = match kind {
            Kind::Datagram => Some(Shared::new(Mailbox::new(queue.clone(), options.wishes())?)?),
            _ => None,
        };
        let state = State {
            role: Role::Idle,
            options,
            local: Address::Unnamed,
            chosen: Address::Unnamed,
            peer: None,
            peer_credentials: None,
            name: None,
            port: None,
            corked: Vec::new(),
            subscription: None,
        };
        Ok(Self { state: Lock::new(state), queue, mailbox, family, kind, protocol })
    }

    /// What `socketpair` makes of them.
    pub fn pair(family: u32, kind: u32, protocol: u32) -> Result<[Self; 2], Errno> {
        let [first, second] = [Self::new(family, kind, protocol)?, Self::new(family, kind, protocol)?];
        if first.family != Family::Unix {
            return Err(EOPNOTSUPP);
        }
        if let (Some(one), Some(other)) = (&first.mailbox, &second.mailbox) {
            first.pair_with(&mut first.state.lock(), other.clone())?;
            second.pair_with(&mut second.state.lock(), one.clone())?;
        } else {
            let ends = End::pair(first.rules(), Phase::Established)?;
            for (socket, end) in [&first, &second].into_iter().zip(ends) {
                let mut state = socket.state.lock();
                socket.attach(&state, &end);
                state.role = Role::Connected(end);
            }
        }
        let credentials = caller().effective;
        for socket in [&first, &second] {
            let mut state = socket.state.lock();
            (state.peer, state.peer_credentials) = (Some(Address::Unnamed), Some(credentials));
        }
        Ok([first, second])
    }

    /// Its address family.
    pub fn family(&self) -> Family {
        self.family
    }

    /// What it carries.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The way by which the kernel reaches it, if it is a netlink socket.
    pub fn netlink_port(&self) -> Result<netlink::Port, Errno> {
        self.mailbox.clone().filter(|_| self.family == Family::Netlink).map(netlink::Port).ok_or(EINVAL)
    }

    /// What `getsockname` reports.
    pub fn local_address(&self) -> Address {
        self.state.lock().local.clone()
    }

    /// What `getpeername` reports.
    pub fn peer_address(&self) -> Result<Address, Errno> {
        let state = self.state.lock();
        if state.role.end().is_some_and(End::is_disconnected) {
            return Err(ENOTCONN);
        }
        state.peer.clone().or((self.family == Family::Netlink).then_some(Address::Netlink(0))).ok_or(ENOTCONN)
    }

    fn rules(&self) -> Protocol {
        match self.kind {
            _ if self.family.is_inet() => Protocol::Tcp,
            Kind::SeqPacket => Protocol::UnixPackets,
            _ => Protocol::UnixStream,
        }
    }

    /// Its end of a connection, to use with the socket unlocked.
    #[inline]
    fn end(&self) -> Option<End> {
        self.state.lock().role.end().cloned()
    }

    fn attach(&self, state: &State, end: &End) {
        end.attach(Party::Socket(self.queue.clone()), state.options.tuning(self.family));
    }

    /// Has a Unix datagram socket send to `peer`, and hear nobody else.
    fn pair_with(&self, state: &mut State, peer: Shared<Mailbox>) -> Result<(), Errno> {
        if matches!(&state.role, Role::Paired(old) if Shared::ptr_eq(old, &peer)) {
            return Ok(());
        }
        peer.subscribe(&self.queue)?;
        self.leave(take(&mut state.role));
        if let Some(own) = &self.mailbox {
            own.set_partner(Some(peer.id()));
        }
        state.role = Role::Paired(peer);
        Ok(())
    }

    /// Ends a role. Unless it is a pairing, that may close other sockets, so this one must not be locked.
    fn leave(&self, role: Role) {
        match role {
            Role::Idle => {}
            Role::Listening(listener) => listener.close(),
            Role::Connecting(end) | Role::Connected(end) => end.close(),
            Role::Paired(peer) => {
                peer.unsubscribe(&self.queue);
                if let Some(own) = &self.mailbox {
                    own.set_partner(None);
                }
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let state = self.state.get_mut();
        // A peer that learns of the close must find the name or the port free.
        (state.name, state.port) = (None, None);
        let role = take(&mut state.role);
        self.leave(role);
        if let Some(mailbox) = &self.mailbox {
            mailbox.close();
        }
        if self.family == Family::Unix {
            rights::collect_garbage();
        }
    }
}
