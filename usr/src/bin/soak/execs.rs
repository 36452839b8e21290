//! A worker starts this program afresh, which sends its arguments back through a pipe.

use crate::forked::{self, granted, has_starved};
use libc::*;
use std::ffi::CString;
use tutti_usr::call;
use tutti_usr::child::{self, End};
use tutti_usr::socket::Socket as Descriptor;
use tutti_usr::sys::{self, Word};

pub fn exercise(random: &mut fastrand::Rng) {
    let mut ends = [-1; 2];
    let Some(_) = granted(call!(SYS_pipe2, &mut ends, O_CLOEXEC)) else { return };
    let [reader, writer] = ends.map(Descriptor);
    // Now and then it is more than a pipe holds.
    let most = if random.u8(..8) == 0 { 100_000 } else { 3000 };
    let text = String::from_iter((0..random.usize(..most)).map(|_| random.alphanumeric()));
    let argument = CString::new(text.as_str()).expect("no zero");
    let arguments = [c"soak".word(), c"--echo".word(), argument.as_c_str().word(), 0];
    let Some(id) = forked::start(|| {
        if granted(call!(SYS_dup2, writer.0, 1)).is_some() {
            granted(call!(SYS_execve, c"/proc/self/exe", &arguments, 0));
        }
        sys::exit(127)
    }) else {
        return;
    };
    drop(writer);
    let (mut echo, mut received) = (vec![0u8; text.len() + 1], 0);
    loop {
        match granted(call!(
            SYS_read,
            reader.0,
            &mut echo[received..],
            random.usize(1..=text.len() + 1 - received)
        )) {
            Some(0) => break,
            bytes => received += bytes.unwrap_or(0),
        }
        assert!(text.as_bytes().starts_with(&echo[..received]), "an argument came back changed");
    }
    let end = child::wait(id);
    assert!(has_starved(end) || (end, received) == (End::Exited(0), text.len()), "an echo ended with {end}");
}

/// What the new program does. Its reader may have died.
pub fn echo(text: &str) {
    let mut rest = text.as_bytes();
    while !rest.is_empty() {
        match call!(SYS_write, 1, rest, rest.len()) {
            Err(EPIPE) => return,
            answer => rest = &rest[granted(answer).unwrap_or(0)..],
        }
    }
}
