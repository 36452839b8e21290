//! The options that a socket stores, with their defaults and the values that they may take.

use crate::address::{Family, Kind};
use crate::connection::{KeepAlive, Tuning};
use crate::mailbox::Wishes;
use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::net::*;
use tutti_memory::Errno;

pub const TCP: u32 = IPPROTO_TCP as u32;
pub const UDP: u32 = IPPROTO_UDP as u32;
pub const UDP_LITE: u32 = IPPROTO_UDPLITE as u32;
pub const IP: u32 = IPPROTO_IP as u32;
pub const IPV6: u32 = IPPROTO_IPV6 as u32;
const UDPLITE_SEND_CSCOV: u32 = 10;
const UDPLITE_RECV_CSCOV: u32 = 11;

/// The most that a program can ask a buffer to be. As on Linux it gets twice that, to allow for overhead.
pub const MAX_BUFFER: i32 = 4 << 20;
/// What a buffer is at first, but for TCP's.
pub const DEFAULT_BUFFER: i32 = 212_992;
/// TCP's buffers for sending and for receiving.
const TCP_BUFFERS: [i32; 2] = [256 << 10, 128 << 10];

#[derive(Clone, Copy)]
enum Rule {
    Flag,
    /// Anything else is `EINVAL`.
    Within(i32, i32),
    /// Likewise, but -1 asks for the default.
    WithinOrDefault(i32, i32),
    /// Anything else becomes the nearest of them.
    Clamped(i32, i32),
    /// A buffer's size, with its least.
    Buffer(i32),
}
use Rule::*;

/// Each with its level, name, default and rule.
const TABLE: &[(u32, u32, i32, Rule)] = &[
    (SOL_SOCKET, SO_REUSEADDR, 0, Flag),
    (SOL_SOCKET, SO_REUSEPORT, 0, Flag),
    (SOL_SOCKET, SO_SNDBUF, DEFAULT_BUFFER, Buffer(4608)),
    (SOL_SOCKET, SO_RCVBUF, DEFAULT_BUFFER, Buffer(2304)),
    (SOL_SOCKET, SO_RCVLOWAT, 1, Clamped(1, i32::MAX)),
    (SOL_SOCKET, SO_KEEPALIVE, 0, Flag),
    (SOL_SOCKET, SO_PASSCRED, 0, Flag),
    (SOL_SOCKET, SO_OOBINLINE, 0, Flag),
    (SOL_SOCKET, SO_BROADCAST, 0, Flag),
    (SOL_SOCKET, SO_TIMESTAMP, 0, Flag),
    (SOL_SOCKET, SO_TIMESTAMPNS, 0, Flag),
    (TCP, TCP_KEEPIDLE, 7200, Within(1, 32767)),
    (TCP, TCP_KEEPINTVL, 75, Within(1, 32767)),
    (TCP, TCP_KEEPCNT, 9, Within(1, 127)),
    (IP, IP_TTL, 64, WithinOrDefault(1, 255)),
    (IP, IP_TOS, 0, Clamped(0, 255)),
    (IP, IP_PKTINFO, 0, Flag),
    (IP, IP_RECVTTL, 0, Flag),
    (IP, IP_RECVTOS, 0, Flag),
    (IP, IP_RECVERR, 0, Flag),
    (IP, IP_FREEBIND, 0, Flag),
    (IPV6, IPV6_V6ONLY, 0, Flag),
    (IPV6, IPV6_UNICAST_HOPS, 64, WithinOrDefault(0, 255)),
    (IPV6, IPV6_TCLASS, 0, WithinOrDefault(0, 255)),
    (IPV6, IPV6_RECVPKTINFO, 0, Flag),
    (IPV6, IPV6_RECVHOPLIMIT, 0, Flag),
    (IPV6, IPV6_RECVTCLASS, 0, Flag),
    (IPV6, IPV6_RECVERR, 0, Flag),
    // These only steer when and how packets are made. Data is always passed on at once, over one link.
    (SOL_SOCKET, SO_DEBUG, 0, Flag),
    (SOL_SOCKET, SO_DONTROUTE, 0, Flag),
    (SOL_SOCKET, SO_PRIORITY, 0, Clamped(0, i32::MAX)),
    (TCP, TCP_NODELAY, 0, Flag),
    (TCP, TCP_CORK, 0, Flag),
    (TCP, TCP_QUICKACK, 1, Flag),
    (IP, IP_MTU_DISCOVER, 1, Within(0, 5)),
    (IPV6, IPV6_MTU_DISCOVER, 1, Within(0, 5)),
    (UDP_LITE, UDPLITE_SEND_CSCOV, 0, Clamped(0, 0xffff)),
    (UDP_LITE, UDPLITE_RECV_CSCOV, 0, Clamped(0, 0xffff)),
];

/// An option's place in the table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Setting(usize);

impl Setting {
    pub const fn find(level: u32, name: u32) -> Option<Self> {
        let mut index = 0;
        while index < TABLE.len() {
            if TABLE[index].0 == level && TABLE[index].1 == name {
                return Some(Self(index));
            }
            index += 1;
        }
        None
    }
}

/// The [`Setting`] of a level and a name, found when the kernel is compiled.
macro_rules! setting {
    ($level:expr, $name:expr) => {
        const { $crate::options::Setting::find($level, $name).unwrap() }
    };
}
pub(crate) use setting;

#[derive(Clone)]
pub struct Options {
    values: [i32; TABLE.len()],
    /// In nanoseconds.
    pub receive_timeout: Option<u64>,
    pub send_timeout: Option<u64>,
    /// `SO_LINGER`: whether it is on, and its seconds.
    pub linger: [i32; 2],
}

impl Options {
    pub fn new(family: Family, kind: Kind) -> Self {
        let values = core::array::from_fn(|index| TABLE[index].2);
        let mut options = Self { values, receive_timeout: None, send_timeout: None, linger: [0; 2] };
        if family.is_inet() && kind == Kind::Stream {
            options.values[setting!(SOL_SOCKET, SO_SNDBUF).0] = TCP_BUFFERS[0];
            options.values[setting!(SOL_SOCKET, SO_RCVBUF).0] = TCP_BUFFERS[1];
        }
        options
    }

    #[inline]
    pub fn get(&self, setting: Setting) -> i32 {
        self.values[setting.0]
    }

    #[inline]
    pub fn is_on(&self, setting: Setting) -> bool {
        self.get(setting) != 0
    }

    pub fn set(&mut self, setting: Setting, value: i32) -> Result<(), Errno> {
        let (_, _, default, rule) = TABLE[setting.0];
        self.values[setting.0] = match rule {
            Flag => (value != 0).into(),
            WithinOrDefault(..) if value == -1 => default,
            Within(least, most) | WithinOrDefault(least, most) if (least..=most).contains(&value) => value,
            Within(..) | WithinOrDefault(..) => return Err(EINVAL),
            Clamped(least, most) => value.clamp(least, most),
            Buffer(least) => least.max(2 * if value < 0 { MAX_BUFFER } else { value.min(MAX_BUFFER) }),
        };
        Ok(())
    }

    pub fn send_buffer(&self) -> usize {
        self.get(setting!(SOL_SOCKET, SO_SNDBUF)) as usize
    }

    pub fn tuning(&self, family: Family) -> Tuning {
        let [idle, interval, count] =
            [setting!(TCP, TCP_KEEPIDLE), setting!(TCP, TCP_KEEPINTVL), setting!(TCP, TCP_KEEPCNT)]
                .map(|setting| self.get(setting) as u32);
        let keep_alive = KeepAlive { idle, patience: idle + interval * count };
        Tuning {
            send_buffer: self.send_buffer(),
            receive_buffer: self.get(setting!(SOL_SOCKET, SO_RCVBUF)) as usize,
            low_water: self.get(setting!(SOL_SOCKET, SO_RCVLOWAT)) as usize,
            wants_credentials: self.is_on(setting!(SOL_SOCKET, SO_PASSCRED)),
            urgent_inline: self.is_on(setting!(SOL_SOCKET, SO_OOBINLINE)),
            resets_on_close: family.is_inet() && self.linger == [1, 0],
            keep_alive: self.is_on(setting!(SOL_SOCKET, SO_KEEPALIVE)).then_some(keep_alive),
            hop_limit: Some(self.get(setting!(IP, IP_TTL)) as u8),
        }
    }

    pub fn wishes(&self) -> Wishes {
        Wishes {
            buffer: self.get(setting!(SOL_SOCKET, SO_RCVBUF)) as usize,
            credentials: self.is_on(setting!(SOL_SOCKET, SO_PASSCRED)),
            time: self.is_on(setting!(SOL_SOCKET, SO_TIMESTAMP))
                || self.is_on(setting!(SOL_SOCKET, SO_TIMESTAMPNS)),
        }
    }
}
