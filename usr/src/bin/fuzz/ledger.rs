//! What the supervisor shares with all batches, in a file that they map: counts of calls, and the files of /proc and /sys.

use crate::calls;
use libc::*;
use std::ffi::CStr;
use std::os::unix::{ffi::OsStrExt, fs::PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tutti_usr::call;
use tutti_usr::memory::READ_WRITE;
use tutti_usr::sys::Word;

const FILE: &CStr = c"/tmp/fuzz-ledger";
/// Below every range that a batch means to change.
const ADDRESS: usize = 0x1000_0000_0000;
const LINUX: usize = 512;
const NATIVE: usize = 256;
const FIRST_NATIVE: usize = 0x7000;
const PATH_BYTES: usize = 96;

/// Every number that a call can have.
pub fn numbers() -> impl Iterator<Item = i64> {
    (0..LINUX).chain(FIRST_NATIVE..FIRST_NATIVE + NATIVE).map(|number| number as i64)
}

pub struct Counts {
    pub made: AtomicU64,
    pub successes: AtomicU64,
}

pub struct Ledger {
    counts: [Counts; LINUX + NATIVE],
    path_count: usize,
    paths: [[u8; PATH_BYTES]; 1024],
}

impl Ledger {
    pub fn create() -> &'static Self {
        let mut paths = Vec::new();
        ["/proc/self", "/proc/thread-self", "/proc", "/sys"]
            .iter()
            .for_each(|top| find(Path::new(top), &mut paths));
        let file = call!(SYS_open, FILE, O_RDWR | O_CREAT, 0o600).expect("open");
        call!(SYS_ftruncate, file, size_of::<Self>()).expect("ftruncate");
        let (count, bytes) = (paths.len().min(1024), paths.as_flattened());
        call!(SYS_pwrite64, file, &count, 8, std::mem::offset_of!(Self, path_count)).expect("pwrite");
        call!(SYS_pwrite64, file, bytes, count * PATH_BYTES, std::mem::offset_of!(Self, paths))
            .expect("pwrite");
        call!(SYS_close, file).expect("close");
        Self::open().expect("the ledger")
    }

    pub fn open() -> Result<&'static Self, i32> {
        let file = call!(SYS_open, FILE, O_RDWR)?;
        call!(
            SYS_mmap,
            ADDRESS,
            size_of::<Self>(),
            READ_WRITE,
            MAP_SHARED | MAP_FIXED | MAP_POPULATE,
            file,
            0
        )?;
        call!(SYS_close, file)?;
        // SAFETY: any bytes are a ledger, only its atomics change from now on, and it is never unmapped on purpose.
        Ok(unsafe { &*std::ptr::with_exposed_provenance(ADDRESS) })
    }

    /// Those of a call that the fuzzer knows.
    pub fn counts(&self, number: i64) -> &Counts {
        let number = number as usize;
        &self.counts[if number < LINUX { number } else { number - FIRST_NATIVE + LINUX }]
    }

    pub fn made(&self) -> u64 {
        self.counts.iter().map(|counts| counts.made.load(Relaxed)).sum()
    }

    pub fn successes(&self) -> u64 {
        self.counts.iter().map(|counts| counts.successes.load(Relaxed)).sum()
    }

    /// The known calls of which `test` holds, given how often each was made and how often it succeeded.
    pub fn select(&self, test: fn(u64, u64) -> bool) -> Vec<i64> {
        let holds = |counts: &Counts| test(counts.made.load(Relaxed), counts.successes.load(Relaxed));
        numbers().filter(|&number| calls::is_known(number) && holds(self.counts(number))).collect()
    }

    /// The address of a path. Half of them are of the first ones, which are about the process itself.
    pub fn path(&self, random: &mut fastrand::Rng) -> usize {
        let among = if random.bool() { self.path_count } else { self.path_count.min(64) };
        (&self.paths[random.usize(..among)]).word()
    }
}

/// It leaves out the supervisor's files, and the settings of the whole machine, on which the supervisor relies.
fn find(folder: &Path, found: &mut Vec<[u8; PATH_BYTES]>) {
    for entry in folder.read_dir().into_iter().flatten().flatten() {
        let (path, Ok(status)) = (entry.path(), entry.metadata()) else { continue };
        let is_own = path.starts_with("/proc/self") || path.starts_with("/proc/thread-self");
        let is_setting =
            !is_own && status.permissions().mode() & 0o200 != 0 && !path.ends_with("drop_caches");
        let name = path.as_os_str().as_bytes();
        if status.is_symlink()
            || path.ends_with("1")
            || status.is_file() && is_setting
            || name.len() >= PATH_BYTES
        {
            continue;
        }
        found.push(std::array::from_fn(|index| name.get(index).copied().unwrap_or(0)));
        if status.is_dir() {
            find(&path, found);
        }
    }
}
