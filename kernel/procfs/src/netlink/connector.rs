//! The process connector: a socket that asks for it hears of every fork, new program and end.

use crate::entry::Result;
use alloc::vec::Vec;
use linux_raw_sys::general::SIGCHLD;
use linux_raw_sys::netlink::NLMSG_DONE;
use tutti_arch::{Lock, clock, cores, per_core};
use tutti_memory::fallible::try_box;
use tutti_memory::{Link, List, Shared};
use tutti_net::netlink::{Port, Reply, Request};
use tutti_process::UserThread;
use tutti_process::events::{Event, Interest};
use tutti_sched::Thread;
use zerocopy::{FromBytes, IntoBytes};

/// Which of the connector's users a message is for.
const PROCESSES: [u32; 2] = [1, 1];
const LISTEN: u32 = 1;
const IGNORE: u32 = 2;

struct Listener {
    port: Port,
    link: Link,
}

static LISTENERS: Lock<List<Listener>> = Lock::new(List::new(|listener| &listener.link));

per_core! {
    /// Each core numbers its events, so that a listener can tell what it has missed.
    static SEQUENCE: CoreLocal<u32> = 0;
}

/// A socket listens for as long as it keeps this.
struct Listening {
    listener: Shared<Listener>,
    _interest: Interest,
}

impl Drop for Listening {
    fn drop(&mut self) {
        LISTENERS.lock().remove(&self.listener);
    }
}

pub fn answer(request: Request) -> Result<Option<Vec<u8>>> {
    // Linux's `struct cn_msg`, and the command.
    let Ok(([index, value, sequence, count, length, command], _)) =
        <[u32; 6]>::read_from_prefix(request.body)
    else {
        return Ok(None);
    };
    match command {
        _ if [index, value] != PROCESSES || length as u16 != 4 => Ok(None),
        LISTEN => {
            let listener = Shared::new(Listener { port: request.port.clone(), link: Link::default() })?;
            let listening =
                try_box(Listening { listener: listener.clone(), _interest: Interest::new(tell) })?;
            *request.subscription = Some(listening);
            // The acknowledgement comes before any event.
            request.port.post(message([sequence, count.wrapping_add(1)], 0, [0; 6])?);
            LISTENERS.lock().push_back(listener);
            Ok(None)
        }
        IGNORE => {
            *request.subscription = None;
            Ok(None)
        }
        _ => Ok(None),
    }
}

/// A `struct cn_msg` with these two numbers, and a `struct proc_event` in it.
fn message(numbers: [u32; 2], kind: u32, details: [u32; 6]) -> Result<Vec<u8>> {
    const EVENT_BYTES: u32 = 40;
    let (mut reply, core) = (Reply::default(), u32::from(cores::current().id.0));
    reply.begin(NLMSG_DONE as u16)?;
    reply.append(&[PROCESSES.as_bytes(), numbers.as_bytes(), EVENT_BYTES.as_bytes()])?;
    reply.append(&[[kind, core].as_bytes(), clock::now().as_bytes(), details.as_bytes()])?;
    reply.finish()
}

fn describe(thread: &Thread, event: Event) -> (u32, [u32; 6]) {
    let process = &UserThread::of(thread).process;
    let parent = process.parent();
    let with =
        |[first, second, third, fourth]: [u32; 4]| [thread.id, process.id, first, second, third, fourth];
    match event {
        Event::Start => (1, [parent, parent, thread.id, process.id, 0, 0]),
        Event::Exec => (2, with([0; 4])),
        Event::User([real, effective]) => (4, with([real, effective, 0, 0])),
        Event::Group([real, effective]) => (0x40, with([real, effective, 0, 0])),
        Event::Session => (0x80, with([0; 4])),
        Event::Name(name) => (0x200, with(zerocopy::transmute!(name.0))),
        Event::End(status) if thread.id == process.id => {
            (1 << 31, with([status as u32, SIGCHLD, parent, parent]))
        }
        Event::End(status) => (1 << 31, with([status as u32, u32::MAX, 0, 0])),
    }
}

fn tell(thread: &Thread, event: Event) {
    let ((kind, details), sequence) = (describe(thread, event), *SEQUENCE.borrow());
    SEQUENCE.replace(sequence.wrapping_add(1));
    for listener in LISTENERS.lock().iter() {
        match message([sequence, 0], kind, details) {
            Ok(datagram) => listener.port.post(datagram),
            Err(_) => listener.port.report_loss(),
        }
    }
}
