//! What outlives the batches: files, and objects that have keys.

use libc::*;
use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use tutti_usr::call;

const TOP: &str = "/tmp/fuzz";
/// Where the batches work. It is deep, so that they seldom climb out of [`TOP`].
pub const FOLDER: &str = "/tmp/fuzz/1/2/3/4";
pub const QUEUES: &[&std::ffi::CStr] = &[c"a", c"a", c"b", c"", c"c/d"];

pub fn remove() {
    // The latest first, since it may lie on or in an earlier one.
    let mounts = std::fs::read_to_string("/proc/self/mounts").expect("the mounts");
    for place in
        mounts.lines().rev().filter_map(|line| line.split(' ').nth(1)).filter(|place| place.starts_with(TOP))
    {
        call!(SYS_umount2, &*CString::new(place).expect("no zero"), 0).expect("umount2");
    }
    remove_tree(Path::new(TOP)).expect("cannot remove the batches' files");
    QUEUES.iter().for_each(|name| _ = call!(SYS_mq_unlink, *name));
    // Each call, its command for the highest place in use, and that for the id at a place.
    for (control, highest, id_at) in [(SYS_shmctl, 14, 13), (SYS_msgctl, 12, 11), (SYS_semctl, 19, 18)] {
        let ask = |id: usize, command: i32| match control {
            SYS_semctl => call!(control, id, 0, command, &mut [0u64; 32]),
            _ => call!(control, id, command, &mut [0u64; 32]),
        };
        for place in 0..=ask(0, highest).expect("the highest place") {
            _ = ask(place, id_at).and_then(|id| ask(id, IPC_RMID));
        }
    }
}

/// It clears the flags that protect files.
fn remove_tree(path: &Path) -> std::io::Result<()> {
    let name = CString::new(path.as_os_str().as_bytes())?;
    let status = path.symlink_metadata()?;
    if (status.is_file() || status.is_dir())
        && let Ok(file) = call!(SYS_open, &*name, O_RDONLY)
    {
        _ = call!(SYS_ioctl, file, FS_IOC_SETFLAGS, &0u64);
        _ = call!(SYS_close, file);
    }
    if !status.is_dir() {
        return std::fs::remove_file(path);
    }
    let entries: Vec<_> = path.read_dir()?.map(|entry| entry.map(|entry| entry.path())).collect();
    entries.into_iter().try_for_each(|entry| remove_tree(&entry?))?;
    std::fs::remove_dir(path)
}
