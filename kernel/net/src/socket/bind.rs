//! Taking an address, listening there, and accepting.

use super::{Role, Socket, State};
use crate::address::{self, Address, Family, UnixName};
use crate::caller::caller;
use crate::interfaces;
use crate::listener::{Listener, MAX_BACKLOG};
use crate::names::{self, Named, Resolve};
use crate::options::{IP, IPV6, setting};
use crate::ports::{self, Binding};
use core::net::SocketAddr;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::CAP_NET_BIND_SERVICE;
use linux_raw_sys::net::*;
use tutti_arch::tsc;
use tutti_memory::{Errno, Shared};

/// Lower ports are root's.
const FIRST_FREE_PORT: u16 = 1024;

impl Socket {
    /// Gives it an address. `create` makes the inode for a path.
    pub fn bind(&self, raw: &[u8], create: Resolve) -> Result<(), Errno> {
        let mut state = self.state.lock();
        match self.family {
            Family::Unix => match address::parse_unix(raw)? {
                name if name.is_empty() => self.pick_name(&mut state),
                name => self.take_name(&mut state, name, create),
            },
            Family::Netlink => take_netlink_port(&mut state, address::parse_netlink(raw)?),
            Family::Inet | Family::Inet6 => {
                // Old programs leave the family out when they mean any address.
                let wanted = match raw {
                    [0, 0, high, low, 0, 0, 0, 0, ..] if self.family == Family::Inet && raw.len() >= 16 => {
                        SocketAddr::from(([0; 4], u16::from_be_bytes([*high, *low])))
                    }
                    _ => address::parse_inet(self.family, raw)?,
                };
                self.check_address(&state, wanted)?;
                self.take_port(&mut state, wanted)?;
                state.chosen = state.local.clone();
                Ok(())
            }
        }
    }

    fn take_name(&self, state: &mut State, name: UnixName, create: Resolve) -> Result<(), Errno> {
        if !matches!(state.local, Address::Unnamed) {
            return Err(EINVAL);
        }
        let name = Shared::new(name)?;
        let named =
            Named { name: name.clone(), kind: self.kind, listener: None, mailbox: self.mailbox.clone() };
        state.name = Some(names::register(named, create)?);
        state.local = Address::Unix(name);
        Ok(())
    }

    /// Gives a Unix socket that has no name an abstract one, of five hexadecimal digits.
    pub(super) fn pick_name(&self, state: &mut State) -> Result<(), Errno> {
        const NAMES: u64 = 1 << 20;
        if !matches!(state.local, Address::Unnamed) {
            return Ok(());
        }
        let start = tsc::ticks() % NAMES;
        for number in start..start + NAMES {
            let digits = (0..5).rev().map(|place| b"0123456789abcdef"[(number >> (4 * place)) as usize % 16]);
            match self.take_name(state, [0].into_iter().chain(digits).collect(), &|_| Err(EINVAL)) {
                Err(EADDRINUSE) => {}
                result => return result,
            }
        }
        Err(ENOSPC)
    }

    fn check_address(&self, state: &State, wanted: SocketAddr) -> Result<(), Errno> {
        let is_ours = wanted.ip().is_unspecified() || interfaces::owner_of(wanted.ip()).is_some();
        if !is_ours && !state.options.is_on(setting!(IP, IP_FREEBIND)) {
            return Err(EADDRNOTAVAIL);
        }
        if (1..FIRST_FREE_PORT).contains(&wanted.port()) && !caller().capabilities.has(CAP_NET_BIND_SERVICE) {
            return Err(EACCES);
        }
        let is_wrong_family = wanted.is_ipv4() && state.options.is_on(setting!(IPV6, IPV6_V6ONLY));
        if is_wrong_family || state.port.is_some() || state.role.end().is_some() {
            Err(EINVAL)
        } else {
            Ok(())
        }
    }

    /// What the table of ports should say of it.
    pub(super) fn binding(&self, state: &State, address: SocketAddr) -> Binding {
        let shares_port = state.options.is_on(setting!(SOL_SOCKET, SO_REUSEPORT));
        Binding {
            owner: self.queue.id(),
            protocol: self.protocol,
            address,
            ipv6_only: state.options.is_on(setting!(IPV6, IPV6_V6ONLY)),
            reuse_address: state.options.is_on(setting!(SOL_SOCKET, SO_REUSEADDR)),
            reuse_port: if shares_port { Some(caller().effective.uid) } else { None },
            peer: state.peer.as_ref().and_then(Address::inet),
            listener: if let Role::Listening(listener) = &state.role { Some(listener.clone()) } else { None },
            mailbox: self.mailbox.clone(),
        }
    }

    pub(super) fn take_port(&self, state: &mut State, mut address: SocketAddr) -> Result<(), Errno> {
        let port = ports::bind(self.binding(state, address))?;
        address.set_port(port.number);
        (state.port, state.local) = (Some(port), Address::Inet(address));
        Ok(())
    }

    /// Brings the table of ports up to date with the socket's role, addresses and options.
    pub(super) fn publish(&self, state: &State) -> Result<(), Errno> {
        match (&state.port, state.local.inet()) {
            (Some(port), Some(address)) => port.update(self.binding(state, address)),
            _ => Ok(()),
        }
    }

    /// Begins to listen, or changes the backlog.
    pub fn listen(&self, backlog: u32) -> Result<(), Errno> {
        let (backlog, mut state) = (MAX_BACKLOG.min(backlog as usize), self.state.lock());
        match &state.role {
            _ if self.mailbox.is_some() => return Err(EOPNOTSUPP),
            Role::Listening(listener) => {
                listener.set_backlog(backlog);
                return Ok(());
            }
            Role::Idle if self.family.is_inet() || state.name.is_some() => {}
            _ => return Err(EINVAL),
        }
        if self.family.is_inet() && state.port.is_none() {
            self.take_port(&mut state, self.family.wildcard())?;
        }
        let tuning = state.options.tuning(self.family);
        let listener = Shared::new(Listener::new(self.queue.clone(), caller().effective, backlog, tuning))?;
        if let Some(name) = &state.name {
            name.listen(listener.clone());
        }
        state.role = Role::Listening(listener);
        self.publish(&state).inspect_err(|_| state.role = Role::Idle)
    }

    /// A fresh socket to give to [`accept`](Self::accept), if a connection is waiting. With the two steps apart,
    /// the caller can make all else that may fail before it takes the connection.
    pub fn prepare_to_accept(&self) -> Result<Self, Errno> {
        let state = self.state.lock();
        match &state.role {
            _ if self.mailbox.is_some() => return Err(EOPNOTSUPP),
            Role::Listening(listener) if listener.has_pending() => {}
            Role::Listening(_) => return Err(EAGAIN),
            _ => return Err(EINVAL),
        }
        let mut fresh = Self::new(self.family as u32, self.kind as u32, self.protocol)?;
        fresh.state.get_mut().options = state.options.clone();
        Ok(fresh)
    }

    /// Gives the oldest connection to `fresh`, and returns its peer's address.
    pub fn accept(&self, fresh: &Self) -> Result<Address, Errno> {
        let Role::Listening(listener) = self.state.lock().role.clone() else { return Err(EINVAL) };
        let pending = listener.take().ok_or(EAGAIN)?;
        let mut state = fresh.state.lock();
        fresh.attach(&state, &pending.end);
        (state.local, state.peer) = (pending.local, Some(pending.peer.clone()));
        (state.role, state.peer_credentials) = (Role::Connected(pending.end), pending.credentials);
        Ok(pending.peer)
    }
}

/// Only the kernel ever answers, so a port is no more than a label. 0 asks for a fresh one.
pub(super) fn take_netlink_port(state: &mut State, wanted: u32) -> Result<(), Errno> {
    static NEXT: AtomicU32 = AtomicU32::new(1 << 31);
    match state.local {
        Address::Netlink(port) if wanted != 0 && wanted != port => return Err(EINVAL),
        Address::Netlink(_) => {}
        _ if wanted == 0 => state.local = Address::Netlink(NEXT.fetch_add(1, Relaxed)),
        _ => state.local = Address::Netlink(wanted),
    }
    Ok(())
}
