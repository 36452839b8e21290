//! The netlink protocols that tell of processes.

mod connector;
mod task_stats;

use linux_raw_sys::netlink::{NETLINK_CONNECTOR, NETLINK_GENERIC};
use tutti_net::netlink::Service;

pub const SERVICES: &[(u32, Service)] =
    &[(NETLINK_CONNECTOR, connector::answer), (NETLINK_GENERIC, task_stats::answer)];
