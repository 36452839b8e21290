//! A folder to work in, and short forms of the calls.

use libc::*;
use std::ffi::CString;
use std::path::PathBuf;
use tutti_usr::call;
use tutti_usr::memory::PAGE;
use tutti_usr::sys::Answer;

/// The current folder for as long as it exists.
pub struct Scratch {
    path: String,
    before: Option<PathBuf>,
}

impl Scratch {
    pub fn new() -> Self {
        let path = format!("/dev/shm/conform-{}", std::process::id());
        let before = std::env::current_dir().ok();
        std::fs::create_dir(&path).and_then(|()| std::env::set_current_dir(&path)).expect("a folder");
        Self { path, before }
    }

    pub fn path(&self) -> &str {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        std::env::set_current_dir(self.before.take().unwrap_or("/".into())).expect("chdir");
        std::fs::remove_dir_all(&self.path).expect("the folder can be removed");
    }
}

pub fn c(text: &str) -> CString {
    CString::new(text).expect("no zero")
}

/// A descriptor that is closed when it is dropped.
#[derive(Debug)]
pub struct Open(pub usize);

impl Open {
    pub fn new(path: &str, flags: i32) -> Result<Self, i32> {
        call!(SYS_open, &*c(path), flags, 0o644).map(Self)
    }

    /// A new file with these contents, open for reading and writing.
    #[track_caller]
    pub fn with(path: &str, contents: &[u8]) -> Self {
        std::fs::write(path, contents).expect("a file");
        Self::new(path, O_RDWR).expect("open")
    }

    pub fn write(&self, offset: usize, bytes: &[u8]) -> Answer {
        call!(SYS_pwrite64, self.0, bytes, bytes.len(), offset)
    }

    pub fn read(&self, offset: usize, bytes: usize) -> Result<Vec<u8>, i32> {
        let mut room = vec![0xee; bytes];
        let read = call!(SYS_pread64, self.0, room.as_mut_slice(), bytes, offset)?;
        room.truncate(read);
        Ok(room)
    }

    pub fn word(&self, offset: usize) -> u64 {
        u64::from_le_bytes(self.read(offset, 8).expect("pread").try_into().expect("a whole word"))
    }

    pub fn resize(&self, bytes: usize) -> Answer {
        call!(SYS_ftruncate, self.0, bytes)
    }

    pub fn map(&self, pages: usize, protection: i32, flags: i32) -> Answer {
        call!(SYS_mmap, 0, pages * PAGE, protection, flags, self.0, 0)
    }

    pub fn status(&self) -> stat {
        let mut status = blank_status();
        call!(SYS_fstat, self.0, &mut status).expect("fstat");
        status
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        call!(SYS_close, self.0).expect("close");
    }
}

fn blank_status() -> stat {
    // SAFETY: it is all numbers.
    unsafe { std::mem::zeroed() }
}

/// What `lstat` says.
pub fn status(path: &str) -> Result<stat, i32> {
    let mut status = blank_status();
    call!(SYS_lstat, &*c(path), &mut status).map(|_| status)
}

/// Why a file cannot be opened so.
pub fn refusal(path: &str, flags: i32) -> Option<i32> {
    Open::new(path, flags).err()
}

/// A call on one path.
pub fn on(number: i64, path: &str) -> Answer {
    call!(number, &*c(path), 0o755)
}

/// A call on two.
pub fn on_both(number: i64, first: &str, second: &str) -> Answer {
    call!(number, &*c(first), &*c(second))
}

pub fn move_name(old: &str, new: &str, flags: u32) -> Answer {
    call!(SYS_renameat2, AT_FDCWD, &*c(old), AT_FDCWD, &*c(new), flags)
}

/// The names in a folder, sorted.
pub fn listing(path: &str) -> Result<Vec<String>, i32> {
    let entries = std::fs::read_dir(path).map_err(|error| error.raw_os_error().unwrap_or(0))?;
    let mut names: Vec<_> =
        entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    names.sort();
    Ok(names)
}

/// The first words of a record.
pub fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    std::array::from_fn(|index| u32::from_le_bytes(bytes[4 * index..][..4].try_into().expect("four bytes")))
}
