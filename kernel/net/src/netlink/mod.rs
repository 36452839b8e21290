//! Netlink: datagrams between a program and the kernel. The protocols that tell of processes are a layer above's.

mod message;
mod route;

pub use message::{Header, Reply};

use crate::mailbox::Mailbox;
use alloc::boxed::Box;
use alloc::vec::Vec;
use linux_raw_sys::errno::ENOBUFS;
use linux_raw_sys::netlink::NETLINK_ROUTE;
use spin::Once;
use tutti_memory::{Errno, Shared};

/// The way to a socket. It does not keep that open.
#[derive(Clone)]
pub struct Port(pub(crate) Shared<Mailbox>);

impl Port {
    /// Sends a datagram that the socket has not asked for just now. If it is lost, the socket is told that.
    pub fn post(&self, datagram: Vec<u8>) {
        if !self.0.has_room() || self.0.deliver(datagram, &mut None).is_err() {
            self.report_loss();
        }
    }

    /// Tells it that it has missed one.
    pub fn report_loss(&self) {
        self.0.set_error(ENOBUFS);
    }
}

/// What a protocol keeps for a socket, until that is closed.
pub type Subscription = Option<Box<dyn Send>>;

/// The first message of a datagram to the kernel.
pub struct Request<'a> {
    /// Its header.
    pub header: Header,
    /// What follows that.
    pub body: &'a [u8],
    /// The number of the socket's port.
    pub number: u32,
    /// The way to that.
    pub port: Port,
    /// What the protocol keeps for the socket.
    pub subscription: &'a mut Subscription,
}

/// Takes the requests of a protocol, with their socket locked, and may return an answer.
pub type Service = fn(Request) -> Result<Option<Vec<u8>>, Errno>;

static SERVICES: Once<&[(u32, Service)]> = Once::new();

/// Names the further protocols, by number.
pub fn set_services(services: &'static [(u32, Service)]) {
    SERVICES.call_once(|| services);
}

pub(crate) fn service(protocol: u32) -> Option<Service> {
    if protocol == NETLINK_ROUTE {
        return Some(|request| route::answer(request.header, request.body, request.number));
    }
    SERVICES.get()?.iter().find(|service| service.0 == protocol).map(|service| service.1)
}
