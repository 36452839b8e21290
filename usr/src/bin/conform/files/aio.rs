//! Linux's asynchronous I/O.

use super::scratch::*;
use crate::io::tools::{in_child, lasts, new_eventfd, woken_by};
use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::sys::Answer;
use tutti_usr::{call, cases, check, expect};

pub const CASES: &[Case] =
    cases![requests_complete, bad_requests_are_refused, a_reader_waits, the_ring_fills];

const READ: u64 = 0;
const WRITE: u64 = 1;
const SYNC: u64 = 2;

/// `struct iocb`, whose data is the operation.
type Request = [u64; 8];

fn request(operation: u64, file: &Open, buffer: &mut [u8], offset: u64) -> Request {
    let address = if buffer.is_empty() { 0 } else { buffer.as_mut_ptr() as u64 };
    [operation, 0, operation | (file.0 as u64) << 32, address, buffer.len() as u64, offset, 0, 0]
}

struct Context(usize);

impl Context {
    fn new() -> Self {
        let mut address = 0usize;
        expect!(call!(SYS_io_setup, 4, &mut address), Ok(0));
        Self(address)
    }

    fn submit(&self, requests: &mut [Request]) -> Answer {
        let list: Vec<_> = requests.iter_mut().map(std::ptr::from_mut).collect();
        call!(SYS_io_submit, self.0, list.len(), &list[..])
    }

    /// The data and the result of what completes.
    fn take(&self, least: usize, milliseconds: i64) -> Result<Vec<[i64; 2]>, i32> {
        let (mut events, timeout) = ([[0i64; 4]; 4], [milliseconds / 1000, milliseconds % 1000 * 1_000_000]);
        let count = call!(SYS_io_getevents, self.0, least, events.len(), &mut events, &timeout)?;
        Ok(events[..count].iter().map(|event| [event[0], event[2]]).collect())
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        expect!([0; 2].map(|_| call!(SYS_io_destroy, self.0)), [Ok(0), Err(EINVAL)]);
    }
}

fn requests_complete() {
    let (_scratch, context, counter) = (Scratch::new(), Context::new(), new_eventfd(0, 0));
    let (file, mut text, mut room) = (Open::with("file", b"old"), *b"new", [0; 9]);
    let mut requests = [request(WRITE, &file, &mut text, 2), request(READ, &file, &mut room, 1)];
    requests[1][7] = 1 | (counter.0 as u64) << 32;
    expect!((context.submit(&mut requests), context.take(2, 60_000)), (Ok(2), Ok(vec![[1, 3], [0, 4]])));
    expect!((&room[..4], counter.read(8)), (&b"lnew"[..], Ok(1u64.to_le_bytes().to_vec())));
    requests[1][3] = 8;
    expect!(
        (context.submit(&mut requests[1..]), context.take(1, 60_000)),
        (Ok(1), Ok(vec![[0, -EFAULT as i64]]))
    );
    expect!(
        (context.submit(&mut [request(SYNC, &file, &mut [], 0)]), context.take(1, 60_000)),
        (Ok(1), Ok(vec![[2, 0]]))
    );
}

fn bad_requests_are_refused() {
    let (_scratch, context, mut room) = (Scratch::new(), Context::new(), [0; 9]);
    let file = Open::new("file", O_CREAT).unwrap();
    let [good, closed, unknown] = [READ, WRITE, 99].map(|operation| request(operation, &file, &mut room, 0));
    expect!([closed, unknown].map(|bad| context.submit(&mut [bad])), [Err(EBADF), Err(EINVAL)]);
    expect!((context.submit(&mut [good, closed, good]), context.take(0, 0)), (Ok(1), Ok(vec![[0, 0]])));
    expect!([call!(SYS_io_setup, 0, &mut 0usize), call!(SYS_io_setup, 1, &mut 1usize)], [Err(EINVAL); 2]);
    expect!(
        [call!(SYS_io_submit, 0, 0, 0), call!(SYS_io_getevents, context.0, 2, 1, 0, 0)],
        [Err(EINVAL); 2]
    );
    in_child(|| expect!(context.take(0, 0), Err(EINVAL)));
}

fn a_reader_waits() {
    let (_scratch, context, file) = (Scratch::new(), Context::new(), Open::with("file", b""));
    let write = || expect!(context.submit(&mut [request(WRITE, &file, &mut [7], 0)]), Ok(1));
    write();
    expect!(lasts(10, || context.take(2, 10)), Ok(vec![[1, 1]]));
    write();
    expect!(woken_by(write, || context.take(2, 60_000)), Ok(vec![[1, 1]; 2]));
}

/// Twice, so that it wraps around.
fn the_ring_fills() {
    let (_scratch, context, file) = (Scratch::new(), Context::new(), Open::with("file", b""));
    for _ in 0..2 {
        let mut answers =
            std::iter::repeat_with(|| context.submit(&mut [request(WRITE, &file, &mut [7], 0)]));
        let (submitted, refusal) =
            answers.by_ref().take(1 << 16).enumerate().find(|it| it.1 != Ok(1)).unwrap();
        let taken =
            std::iter::repeat_with(|| context.take(0, 0).unwrap().len()).take_while(|&count| count != 0);
        check!(submitted >= 4 && refusal == Err(EAGAIN) && taken.sum::<usize>() == submitted);
    }
}
