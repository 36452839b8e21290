//! What the kernel tells of processes over netlink. They run only in a guest, as root.

use super::common::*;
use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::{call, cases, check, expect};

pub const CASES: &[Case] = cases![the_connector_tells_of_a_childs_life, statistics_of_a_thread];

fn open(protocol: i32, groups: u32) -> usize {
    let socket = call!(SYS_socket, AF_NETLINK, SOCK_DGRAM, protocol).unwrap();
    expect!(call!(SYS_bind, socket, &[AF_NETLINK as u32, 0, groups], 12), Ok(0));
    socket
}

fn send(socket: usize, kind: u32, body: &[u32]) {
    let bytes = 16 + 4 * body.len();
    let message = [&[bytes as u32, kind | (NLM_F_REQUEST as u32) << 16, 0, 0], body].concat();
    expect!(call!(SYS_write, socket, &message[..], bytes), Ok(bytes));
}

/// The words of a message that follow its header.
fn receive(socket: usize) -> Vec<u32> {
    let mut words = [0; 256];
    let bytes = call!(SYS_read, socket, &mut words, 1024).unwrap();
    words[4..bytes / 4].to_vec()
}

fn the_connector_tells_of_a_childs_life() {
    in_guest(|| {
        let socket = open(NETLINK_CONNECTOR, 1);
        send(socket, NLMSG_DONE as u32, &[1, 1, 0, 0, 4, 1]);
        let child = start_child(|| {
            expect!([call!(SYS_prctl, PR_SET_NAME, c"abcd"), call!(SYS_setuid, 7)], [Ok(0); 2]);
            check!(call!(SYS_setsid).is_ok());
        });
        // The kind, and the first four words of the details.
        let events =
            std::iter::repeat_with(|| receive(socket)).map(|it| [it[5], it[9], it[10], it[11], it[12]]);
        let (own, id) = (tid(), child as u32);
        expect!(
            Vec::from_iter(events.filter(|event| event.contains(&id)).take(5)),
            [
                [1, own, own, id, id],
                [0x200, id, id, u32::from_ne_bytes(*b"abcd"), 0],
                [4, id, id, 7, 7],
                [0x80, id, id, 0, 0],
                [1 << 31, id, id, 0, SIGCHLD as u32]
            ]
        );
        finish_child(child);
    });
}

fn statistics_of_a_thread() {
    in_guest(|| {
        let (socket, word) = (open(NETLINK_GENERIC, 0), |text: &[u8; 4]| u32::from_ne_bytes(*text));
        send(
            socket,
            0x10 | (NLM_F_ACK as u32) << 16,
            &[3, 14 | 2 << 16, word(b"TASK"), word(b"STAT"), word(b"S\0\0\0")],
        );
        let family = receive(socket)[6] & 0xffff;
        expect!(receive(socket)[0], 0);
        let ask = |thread: u32| {
            send(socket, family, &[1, 8 | 1 << 16, thread]);
            receive(socket)
        };
        // The words of `struct taskstats` that have the two ids, and the times that the thread has blocked.
        let facts = || [32, 33, 68].map(|index| ask(tid())[5 + index]);
        let [id, parent, blocked] = facts();
        expect!([id, parent], [tid(), call!(SYS_getppid).unwrap() as u32]);
        sleep_until(|| facts()[2] > blocked);
        expect!(ask(1 << 30)[0] as i32, -ESRCH);
        expect!((call!(SYS_setuid, 7), ask(tid())[0] as i32), (Ok(0), -EPERM));
    });
}
