//! Who may use a System V object.

use linux_raw_sys::errno::{EACCES, EINVAL, EPERM};
use linux_raw_sys::general::{CAP_IPC_OWNER, CAP_SYS_ADMIN};
use tutti_fs::Credentials;
use tutti_memory::Errno;
use tutti_memory::fallible::Text;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Linux's `struct ipc64_perm`.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Permissions {
    pub(crate) key: u32,
    owner: u32,
    group: u32,
    creator: u32,
    creators_group: u32,
    pub(crate) mode: u32,
    sequence: u32,
    _unused: [u32; 5],
}

pub const READ: u32 = 0o444;
pub const WRITE: u32 = 0o222;

impl Permissions {
    pub(crate) fn new(key: u32, flags: u32, sequence: u32, credentials: &Credentials) -> Self {
        let (owner, group, mode) = (credentials.user.effective, credentials.group.effective, flags & 0o777);
        Self { key, owner, group, creator: owner, creators_group: group, mode, sequence, ..Self::default() }
    }

    fn is_owned_by(&self, credentials: &Credentials) -> bool {
        [self.owner, self.creator].contains(&credentials.user.effective)
    }

    /// Checks the bits that are `wanted`, in whichever third of a mode they stand.
    pub(crate) fn check(&self, credentials: &Credentials, wanted: u32) -> Result<(), Errno> {
        let is_member = |group| credentials.group.effective == group || credentials.groups.contains(&group);
        let granted = match () {
            () if credentials.has(CAP_IPC_OWNER) => 7,
            () if self.is_owned_by(credentials) => self.mode >> 6,
            () if is_member(self.group) || is_member(self.creators_group) => self.mode >> 3,
            () => self.mode,
        };
        if (wanted >> 6 | wanted >> 3 | wanted) & !granted & 7 == 0 { Ok(()) } else { Err(EACCES) }
    }

    /// Checks the right to change the object or remove it.
    pub(crate) fn check_control(&self, credentials: &Credentials) -> Result<(), Errno> {
        if credentials.has(CAP_SYS_ADMIN) || self.is_owned_by(credentials) { Ok(()) } else { Err(EPERM) }
    }

    /// The columns with which each line of /proc/sysvipc begins.
    pub(crate) fn show_name(&self, id: u32, out: &mut Text) -> Result<(), Errno> {
        write!(out, "{:10} {id:10}  {:4o}", self.key as i32, self.mode)
    }

    /// Four more that each has.
    pub(crate) fn show_owners(&self, out: &mut Text) -> Result<(), Errno> {
        write!(out, " {:5} {:5} {:5} {:5}", self.owner, self.group, self.creator, self.creators_group)
    }

    /// Takes over what `IPC_SET` may change.
    pub(crate) fn change(&mut self, credentials: &Credentials, new: &Self) -> Result<(), Errno> {
        self.check_control(credentials)?;
        if new.owner == u32::MAX || new.group == u32::MAX {
            return Err(EINVAL);
        }
        (self.owner, self.group, self.mode) = (new.owner, new.group, self.mode & !0o777 | new.mode & 0o777);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn user(user: u32, group: u32) -> Credentials {
        let mut credentials = Credentials::default();
        (credentials.user.effective, credentials.group.effective) = (user, group);
        credentials.capabilities.change_user([0; 3], [user; 3]);
        credentials
    }

    #[test]
    fn the_first_class_that_fits_decides() {
        let object = Permissions::new(1, 0o264, 0, &user(7, 8));
        let may = |credentials| [READ, WRITE].map(|wanted| object.check(&credentials, wanted).is_ok());
        assert_eq!(
            [user(7, 8), user(9, 8), user(9, 9), user(0, 9)].map(may),
            [[false, true], [true, true], [true, false], [true, true]]
        );
    }

    #[test]
    fn the_creator_keeps_control_of_what_it_gives_away() {
        let mut object = Permissions::new(1, 0o600, 0, &user(7, 8));
        let gift = Permissions::new(2, 0o7640, 0, &user(9, 9));
        assert_eq!(object.change(&user(9, 9), &gift), Err(EPERM));
        assert_eq!(object.change(&user(7, 8), &gift), Ok(()));
        assert_eq!((object.key, object.mode), (1, 0o640));
        assert_eq!([7, 9, 10].map(|id| object.check_control(&user(id, 0))), [Ok(()), Ok(()), Err(EPERM)]);
    }
}
