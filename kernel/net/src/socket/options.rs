//! `getsockopt` and `setsockopt`.

use super::{Role, Socket, State};
use crate::address::Family;
use crate::caller::{Credentials, caller};
use crate::connection::Phase;
use crate::interfaces::{self, LOOPBACK};
use crate::options::{IP, IPV6, Setting, TCP, UDP_LITE, setting};
use arrayvec::ArrayVec;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::CAP_NET_ADMIN;
use linux_raw_sys::net::*;
use tutti_arch::clock::SECOND;
use tutti_memory::Errno;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The bytes of an option.
pub type OptionValue = ArrayVec<u8, 128>;

const MICROSECOND: u64 = 1000;
/// As much of `struct tcp_info` as the C library declares.
const TCP_INFO_WORDS: usize = 26;
/// What TCP assumes of a path that it does not know, and how much of each packet its headers and IPv4's take.
const DEFAULT_MTU: u32 = 576;
const TCP_HEADERS: u32 = 40;

fn value(of: impl IntoBytes + Immutable) -> Result<OptionValue, Errno> {
    Ok(of.as_bytes().iter().copied().collect())
}

fn parse<T: FromBytes>(bytes: &[u8]) -> Result<T, Errno> {
    T::read_from_prefix(bytes).map(|(value, _)| value).or(Err(EINVAL))
}

/// Zero means none, and a time in the past means not to wait at all.
fn parse_timeout(bytes: &[u8]) -> Result<Option<u64>, Errno> {
    match parse::<[i64; 2]>(bytes)? {
        [_, ..0 | 1_000_000..] => Err(EDOM),
        [0, 0] => Ok(None),
        [..0, _] => Ok(Some(0)),
        [seconds, micro] => Ok((seconds as u64)
            .checked_mul(SECOND)
            .and_then(|whole| whole.checked_add(micro as u64 * MICROSECOND))),
    }
}

fn timeout_value(timeout: Option<u64>) -> Result<OptionValue, Errno> {
    let nanoseconds = timeout.unwrap_or(0);
    value([nanoseconds / SECOND, nanoseconds % SECOND / MICROSECOND])
}

impl Socket {
    fn has_level(&self, level: u32) -> bool {
        match level {
            SOL_SOCKET => true,
            IP => self.family.is_inet(),
            IPV6 => self.family == Family::Inet6,
            _ => self.family.is_inet() && level == self.protocol,
        }
    }

    /// The value of an option. Reading `SO_ERROR` clears it.
    pub fn option(&self, level: u32, name: u32) -> Result<OptionValue, Errno> {
        if !self.has_level(level) {
            return Err(if matches!(self.family, Family::Unix | Family::Inet) {
                EOPNOTSUPP
            } else {
                ENOPROTOOPT
            });
        }
        let state = self.state.lock();
        if let Some(setting) = Setting::find(level, name) {
            return value(state.options.get(setting));
        }
        match (level, name) {
            (SOL_SOCKET, SO_TYPE) if self.family == Family::Netlink => value(SOCK_RAW),
            (SOL_SOCKET, SO_TYPE) => value(self.kind as u32),
            (SOL_SOCKET, SO_DOMAIN) => value(self.family as u32),
            (SOL_SOCKET, SO_PROTOCOL) => value(self.protocol),
            (SOL_SOCKET, SO_ACCEPTCONN) => value(u32::from(matches!(state.role, Role::Listening(_)))),
            (SOL_SOCKET, SO_ERROR) => value(self.take_error(&state).unwrap_or(0)),
            (SOL_SOCKET, SO_LINGER) => value(state.options.linger),
            (SOL_SOCKET, SO_SNDLOWAT) => value(1),
            (SOL_SOCKET, SO_RCVTIMEO | SO_RCVTIMEO_NEW) => timeout_value(state.options.receive_timeout),
            (SOL_SOCKET, SO_SNDTIMEO | SO_SNDTIMEO_NEW) => timeout_value(state.options.send_timeout),
            (SOL_SOCKET, SO_PEERCRED) => value(match &state.role {
                Role::Listening(listener) if self.family == Family::Unix => listener.credentials,
                _ => state.peer_credentials.unwrap_or(Credentials { pid: 0, uid: u32::MAX, gid: u32::MAX }),
            }),
            (IP, IP_MTU) | (IPV6, IPV6_MTU) => value(path_mtu(&state)?),
            (TCP, TCP_MAXSEG) => value(path_mtu(&state).unwrap_or(DEFAULT_MTU) - TCP_HEADERS),
            (IP, IP_OPTIONS) | (SOL_SOCKET, SO_BINDTODEVICE) => Ok(OptionValue::new()),
            (TCP, TCP_INFO) => {
                let mut information = [0u32; TCP_INFO_WORDS];
                information[0] = tcp_state(&state.role);
                value(information)
            }
            _ => Err(ENOPROTOOPT),
        }
    }

    fn take_error(&self, state: &State) -> Option<Errno> {
        match &self.mailbox {
            Some(mailbox) => mailbox.take_error(),
            None => state.role.end()?.take_error(),
        }
    }

    /// Changes an option.
    pub fn set_option(&self, level: u32, name: u32, bytes: &[u8]) -> Result<(), Errno> {
        if !self.has_level(level) {
            return Err(if self.family == Family::Unix { EOPNOTSUPP } else { ENOPROTOOPT });
        }
        let number = match bytes {
            [byte] | [byte, _] | [byte, _, _] if level == IP => i32::from(*byte),
            _ => parse(bytes)?,
        };
        let mut state = self.state.lock();
        let is_bound = state.port.is_some();
        let options = &mut state.options;
        match (level, name) {
            (SOL_SOCKET, SO_RCVTIMEO | SO_RCVTIMEO_NEW) => options.receive_timeout = parse_timeout(bytes)?,
            (SOL_SOCKET, SO_SNDTIMEO | SO_SNDTIMEO_NEW) => options.send_timeout = parse_timeout(bytes)?,
            (SOL_SOCKET, SO_LINGER) if number == 0 => options.linger[0] = parse::<[i32; 2]>(bytes)?[0],
            (SOL_SOCKET, SO_LINGER) => options.linger = [1, parse::<[i32; 2]>(bytes)?[1]],
            (SOL_SOCKET, SO_SNDBUFFORCE | SO_RCVBUFFORCE) if !caller().capabilities.has(CAP_NET_ADMIN) => {
                return Err(EPERM);
            }
            (SOL_SOCKET, SO_SNDBUFFORCE) => options.set(setting!(SOL_SOCKET, SO_SNDBUF), number)?,
            (SOL_SOCKET, SO_RCVBUFFORCE) => options.set(setting!(SOL_SOCKET, SO_RCVBUF), number)?,
            (IPV6, IPV6_V6ONLY) if is_bound => return Err(EINVAL),
            // A checksum covers at least the header.
            (UDP_LITE, _) if (1..8).contains(&number) => {
                options.set(Setting::find(level, name).ok_or(ENOPROTOOPT)?, 8)?
            }
            _ => options.set(Setting::find(level, name).ok_or(ENOPROTOOPT)?, number)?,
        }
        if level == SOL_SOCKET && matches!(name, SO_REUSEADDR | SO_REUSEPORT) {
            self.publish(&state)?;
        }
        let tuning = state.options.tuning(self.family);
        match (&self.mailbox, &state.role) {
            (Some(mailbox), _) => mailbox.tune(state.options.wishes()),
            (_, Role::Listening(listener)) => listener.tune(tuning),
            (_, Role::Connecting(end) | Role::Connected(end)) => end.tune(tuning),
            _ => {}
        }
        Ok(())
    }
}

/// The largest packet on the way to the socket's peer.
fn path_mtu(state: &State) -> Result<u32, Errno> {
    let peer = state.peer.as_ref().and_then(|peer| peer.inet()).ok_or(ENOTCONN)?;
    let source = interfaces::route(peer.ip())?.source;
    Ok(interfaces::owner_of(source).unwrap_or(&LOOPBACK).mtu.min(u16::MAX.into()))
}

/// The state as `TCP_INFO` numbers it.
fn tcp_state(role: &Role) -> u32 {
    const ESTABLISHED: u32 = 1;
    const SYN_SENT: u32 = 2;
    const FIN_WAIT_2: u32 = 5;
    const CLOSE: u32 = 7;
    const CLOSE_WAIT: u32 = 8;
    const LISTEN: u32 = 10;
    let Some(end) = role.end() else {
        return if matches!(role, Role::Listening(_)) { LISTEN } else { CLOSE };
    };
    match end.finished_writing() {
        _ if end.phase() == Phase::Connecting => SYN_SENT,
        _ if end.is_disconnected() => CLOSE,
        [true, _] => FIN_WAIT_2,
        [_, true] => CLOSE_WAIT,
        _ => ESTABLISHED,
    }
}
