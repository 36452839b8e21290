//! The standard streams.

use super::time::{MILLISECOND, lasts};
use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::sys::Word;
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] = cases![
    every_byte,
    long_write,
    write_over_many_turns,
    gathered,
    lines_stay_whole,
    input_is_at_its_end,
    are_pipes,
    polling,
    bad_descriptors,
];

/// Includes what a terminal or a serial line would translate, and lines that look like the kernel's.
fn every_byte() {
    let bytes: Vec<u8> = (0..=255).chain(*b"\r\n\n\r\0\n[  1.000000] INFO  not the kernel\n").collect();
    expect!(call!(SYS_write, 1, &bytes[..], bytes.len()), Ok(bytes.len()));
    let other = b"this line is for standard error\n";
    expect!(call!(SYS_write, 2, other, other.len()), Ok(other.len()));
    expect!(call!(SYS_write, 1, 0, 0), Ok(0));
}

fn long_write() {
    let text: String = (0..3000).map(|n| format!("{n}{}", if n % 20 == 19 { '\n' } else { ' ' })).collect();
    expect!(call!(SYS_write, 1, text.as_str(), text.len()), Ok(text.len()));
}

/// Long enough for Tutti to interrupt it and take it up again.
fn write_over_many_turns() {
    let lines = |from| (from..from + 6000).map(|n| format!("{n}\n")).collect::<String>();
    let texts = [0, 6000, 12_000].map(lines);
    let parts = texts.each_ref().map(|text| [text.as_str().word(), text.len()]);
    expect!(call!(SYS_writev, 1, &parts, parts.len()), Ok(texts.concat().len()));
}

fn gathered() {
    let parts = ["  one ", "", "two ", "three\n"].map(|part| [part.word(), part.len()]);
    expect!(call!(SYS_writev, 1, &parts, parts.len()), Ok(16));
    expect!(call!(SYS_writev, 1, 0, 0), Ok(0));
    expect!(call!(SYS_writev, 1, &[[0usize; 2]; 1024], 1024), Ok(0));
    expect!(call!(SYS_writev, 1, &[[0usize; 2]; 1025], 1025), Err(EINVAL));
    expect!(call!(SYS_writev, 1, &parts, -1), Err(EINVAL));
    expect!(call!(SYS_writev, 1, &["x".word(), usize::MAX], 1), Err(EINVAL));
    expect!(call!(SYS_writev, 1, &[8usize, 1], 1), Err(EFAULT));
}

/// A pipe never mixes writes of up to 4 KiB. The lines are alike, so their order does not show.
fn lines_stay_whole() {
    let all = cores::allowed();
    let line = format!("  {}\n", "0123456789".repeat(60));
    cores::on_each(&[all[0], all[all.len() / 2], all[all.len() - 1]], |_| {
        for _ in 0..5 {
            expect!(call!(SYS_write, 1, line.as_str(), line.len()), Ok(line.len()));
        }
    });
}

fn input_is_at_its_end() {
    let mut buffer = [7u8; 8];
    expect!(call!(SYS_read, 0, &mut buffer, 8), Ok(0));
    expect!(call!(SYS_readv, 0, &[(&mut buffer).word(), 8], 1), Ok(0));
    expect!(buffer, [7; 8]);
}

fn are_pipes() {
    let out = Region::new(1);
    let kind = || peek(out.start + std::mem::offset_of!(stat, st_mode)) as u32 & S_IFMT;
    for stream in [1, 2] {
        expect!((call!(SYS_fstat, stream, out.start), kind()), (Ok(0), S_IFIFO));
        expect!(peek(out.start + std::mem::offset_of!(stat, st_blksize)), PAGE as u64);
        expect!(advise(out.start, PAGE, MADV_DONTNEED), Ok(0));
        expect!((call!(SYS_newfstatat, stream, c"", out.start, AT_EMPTY_PATH), kind()), (Ok(0), S_IFIFO));
        expect!(call!(SYS_ioctl, stream, TCGETS, out.start), Err(ENOTTY));
        expect!(call!(SYS_lseek, stream, 0, SEEK_CUR), Err(ESPIPE));
        expect!(call!(SYS_fcntl, stream, F_GETFD), Ok(0));
        expect!(call!(SYS_fcntl, stream, F_GETFL).map(|flags| flags as i32 & O_ACCMODE), Ok(O_WRONLY));
        expect!(call!(SYS_read, stream, out.start, 1), Err(EBADF));
    }
    expect!(call!(SYS_fstat, 0, out.start), Ok(0));
}

fn polling() {
    let mut asked = [(1, POLLOUT), (2, POLLIN | POLLOUT), (1, POLLIN), (-1, POLLOUT), (999, 0), (0, POLLIN)]
        .map(|(fd, events)| pollfd { fd, events, revents: -1 });
    expect!(call!(SYS_poll, &mut asked, asked.len(), -1), Ok(4));
    expect!(asked.map(|entry| entry.revents)[..5].to_vec(), [POLLOUT, POLLOUT, 0, 0, POLLNVAL]);
    // A closed pipe gives one and an empty file the other.
    check!(asked[5].revents & (POLLIN | POLLHUP) != 0);
    expect!(call!(SYS_poll, &mut asked[2], 1, 0), Ok(0));
    expect!(lasts(15 * MILLISECOND, || call!(SYS_poll, &mut asked[2], 1, 15)), Ok(0));
    expect!(lasts(15 * MILLISECOND, || call!(SYS_poll, 0, 0, 15)), Ok(0));
    expect!(call!(SYS_poll, &mut asked, u32::MAX, 0), Err(EINVAL));
}

fn bad_descriptors() {
    let out = Region::new(1);
    for descriptor in [999, -1] {
        for call in [SYS_read, SYS_write, SYS_writev, SYS_fstat, SYS_close, SYS_lseek, SYS_ioctl, SYS_fcntl] {
            expect!((call, call!(call, descriptor, out.start, 1)), (call, Err(EBADF)));
        }
    }
}
