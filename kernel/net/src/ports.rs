//! From an IP address and a port to the socket that is bound there.

use crate::buckets::Buckets;
use crate::listener::Listener;
use crate::mailbox::Mailbox;
use core::net::{IpAddr, SocketAddr};
use core::ops::RangeInclusive;
use linux_raw_sys::errno::EADDRINUSE;
use tutti_arch::tsc;
use tutti_memory::fallible::TryGrow;
use tutti_memory::{Errno, Shared};

/// The ports that the kernel picks from.
pub const EPHEMERAL: RangeInclusive<u16> = 32768..=60999;

/// A bound socket, as others see it.
#[derive(Clone)]
pub struct Binding {
    /// The socket's id.
    pub owner: usize,
    pub protocol: u32,
    pub address: SocketAddr,
    pub ipv6_only: bool,
    pub reuse_address: bool,
    /// The user with whom it would share the port.
    pub reuse_port: Option<u32>,
    /// The only sender that a datagram socket hears.
    pub peer: Option<SocketAddr>,
    pub listener: Option<Shared<Listener>>,
    pub mailbox: Option<Shared<Mailbox>>,
}

static PORTS: Buckets<Binding> = Buckets::new();

/// A socket's hold on its port.
pub struct Port {
    pub number: u16,
    owner: usize,
}

impl Binding {
    fn covers(&self, ip: IpAddr) -> bool {
        match self.address.ip() {
            own if !own.is_unspecified() => own == ip,
            IpAddr::V4(_) => ip.is_ipv4(),
            IpAddr::V6(_) => ip.is_ipv6() || !self.ipv6_only,
        }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.address.port() == other.address.port()
            && self.protocol == other.protocol
            && self.owner != other.owner
            && (self.covers(other.address.ip()) || other.covers(self.address.ip()))
    }

    fn conflicts_with(&self, earlier: &Self) -> bool {
        let shares_port = self.reuse_port.is_some() && self.reuse_port == earlier.reuse_port;
        let shares_address = self.reuse_address && earlier.reuse_address && earlier.listener.is_none();
        self.overlaps(earlier) && !shares_port && !shares_address
    }

    /// How well it fits what goes from `source` to `destination`, if at all.
    fn fit(&self, protocol: u32, source: SocketAddr, destination: SocketAddr) -> Option<u8> {
        let fits = self.address.port() == destination.port()
            && self.protocol == protocol
            && (self.listener.is_some() || self.mailbox.is_some())
            && self.covers(destination.ip())
            && self.peer.is_none_or(|peer| peer == source);
        let exactness = [self.peer.is_some(), !self.address.ip().is_unspecified(), self.address.is_ipv4()];
        fits.then(|| exactness.into_iter().fold(0, |score, exact| 2 * score + u8::from(exact)))
    }
}

/// Enters a socket. If its port is 0, it gets one that nobody uses.
pub fn bind(mut binding: Binding) -> Result<Port, Errno> {
    if binding.address.port() != 0 {
        return insert(&binding, Binding::conflicts_with);
    }
    // Starting anywhere spares the cores a common counter.
    let start = fastrand::Rng::with_seed(tsc::ticks() ^ binding.owner as u64).u16(EPHEMERAL);
    for port in (start..=*EPHEMERAL.end()).chain(*EPHEMERAL.start()..start) {
        binding.address.set_port(port);
        match insert(&binding, Binding::overlaps) {
            Err(EADDRINUSE) => {}
            result => return result,
        }
    }
    Err(EADDRINUSE)
}

fn insert(binding: &Binding, clashes: fn(&Binding, &Binding) -> bool) -> Result<Port, Errno> {
    let number = binding.address.port();
    let mut bucket = PORTS.of(number.into()).lock();
    if bucket.iter().any(|earlier| clashes(binding, earlier)) {
        return Err(EADDRINUSE);
    }
    bucket.try_push(binding.clone())?;
    Ok(Port { number, owner: binding.owner })
}

/// The socket that takes what goes from `source` to `destination`. Those that share a port split the sources.
pub fn find(protocol: u32, source: SocketAddr, destination: SocketAddr) -> Option<Binding> {
    let bucket = PORTS.of(destination.port().into()).lock();
    let fit = |binding: &Binding| binding.fit(protocol, source, destination);
    let best = bucket.iter().filter_map(fit).max()?;
    let mut equals = bucket.iter().filter(|binding| fit(binding) == Some(best));
    let scattered = usize::from(source.port()).wrapping_mul(0x9e37_79b1) >> 16;
    let choice = scattered % equals.clone().count();
    equals.nth(choice).cloned()
}

impl Port {
    /// Replaces the socket's entry. One that begins to listen may find that another was first.
    pub fn update(&self, binding: Binding) -> Result<(), Errno> {
        let mut bucket = PORTS.of(self.number.into()).lock();
        let own = bucket.iter().position(|entry| self.owns(entry)).expect("a port has an entry");
        let begins_to_listen = binding.listener.is_some() && bucket[own].listener.is_none();
        if begins_to_listen && bucket.iter().any(|other| binding.conflicts_with(other)) {
            return Err(EADDRINUSE);
        }
        bucket[own] = binding;
        Ok(())
    }

    fn owns(&self, entry: &Binding) -> bool {
        entry.owner == self.owner && entry.address.port() == self.number
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        PORTS.remove(self.number.into(), |entry| self.owns(entry));
    }
}
