//! The rules by which a thread changes its user and group, and by which it may act on another process.

use linux_raw_sys::errno::{EINVAL, EPERM};
use linux_raw_sys::general::{CAP_KILL, CAP_SETGID, CAP_SETUID, CAP_SYS_ADMIN};
use tutti_fs::{Capabilities, Credentials, Ids};
use tutti_memory::Errno;

/// The id that stands for "leave it as it is".
const SAME: u32 = u32::MAX;

/// What `setuid` and its family ask for, of a user's ids or of a group's.
#[derive(Clone, Copy)]
pub enum IdChange {
    /// `setuid`.
    Plain(u32),
    /// `setreuid`.
    RealAndEffective(u32, u32),
    /// `setresuid`.
    All(u32, u32, u32),
    /// `setfsuid`.
    Files(u32),
}

impl IdChange {
    /// Makes it to the user, and lets the capabilities follow.
    pub fn to_user(self, credentials: &mut Credentials) -> Result<(), Errno> {
        let old = credentials.user;
        let new = self.apply(old, credentials.has(CAP_SETUID))?;
        let own = |ids: Ids| [ids.real, ids.effective, ids.saved];
        match self {
            Self::Files(_) => credentials.capabilities.change_user_of_files(old.files, new.files),
            _ => credentials.capabilities.change_user(own(old), own(new)),
        }
        credentials.user = new;
        Ok(())
    }

    /// Makes it to the group.
    pub fn to_group(self, credentials: &mut Credentials) -> Result<(), Errno> {
        credentials.group = self.apply(credentials.group, credentials.has(CAP_SETGID))?;
        Ok(())
    }

    /// The ids that come of it.
    fn apply(self, old: Ids, is_privileged: bool) -> Result<Ids, Errno> {
        let choose = |wanted: u32, present: u32, allowed: &[u32]| match wanted {
            SAME => Ok(present),
            _ if is_privileged || allowed.contains(&wanted) => Ok(wanted),
            _ => Err(EPERM),
        };
        let own = [old.real, old.effective, old.saved];
        let [real, effective, saved] = match self {
            Self::Plain(SAME) => return Err(EINVAL),
            Self::Plain(id) if is_privileged => [id; 3],
            Self::Plain(id) => [old.real, choose(id, old.effective, &[old.real, old.saved])?, old.saved],
            Self::RealAndEffective(real, effective) => {
                let new = choose(effective, old.effective, &own)?;
                let saves = real != SAME || effective != SAME && effective != old.real;
                [choose(real, old.real, &own[..2])?, new, if saves { new } else { old.saved }]
            }
            Self::All(real, effective, saved) => [
                choose(real, old.real, &own)?,
                choose(effective, old.effective, &own)?,
                choose(saved, old.saved, &own)?,
            ],
            Self::Files(id) => return Ok(Ids { files: choose(id, old.files, &own)?, ..old }),
        };
        Ok(Ids { real, effective, saved, files: effective })
    }
}

/// The ids in a new program, whose file may set the effective one.
pub(crate) fn after_exec(old: Ids, of_file: Option<u32>) -> Ids {
    let effective = of_file.unwrap_or(old.effective);
    Ids { real: old.real, effective, saved: effective, files: effective }
}

/// A process's user, group and capabilities. They outlast its threads.
#[derive(Clone, Copy, Default)]
pub struct Owner {
    /// Its user.
    pub user: Ids,
    /// Its group.
    pub group: Ids,
    /// Its capabilities.
    pub capabilities: Capabilities,
}

impl Owner {
    /// That of a thread with these credentials.
    #[inline]
    pub fn of(credentials: &Credentials) -> Self {
        Self { user: credentials.user, group: credentials.group, capabilities: credentials.capabilities }
    }

    /// The real and effective user and group, as a new program is told them.
    pub(crate) fn auxiliary_ids(&self) -> [u32; 4] {
        [self.user.real, self.user.effective, self.group.real, self.group.effective]
    }

    /// Whether it has a capability.
    #[inline]
    pub fn has(&self, capability: u32) -> bool {
        self.capabilities.has(capability)
    }

    /// Whether it has `CAP_SYS_ADMIN`.
    pub fn is_privileged(&self) -> bool {
        self.has(CAP_SYS_ADMIN)
    }

    /// Whether it is permitted every capability that `target` is. Without that, controlling `target` would be a gain.
    pub fn covers(&self, target: &Self) -> bool {
        target.capabilities.permitted & !self.capabilities.permitted == 0
    }

    /// Whether it may send a signal to a process of `target`'s.
    pub fn may_signal(&self, target: &Self) -> bool {
        let is_targets = |user| [target.user.real, target.user.saved].contains(&user);
        self.has(CAP_KILL) || is_targets(self.user.real) || is_targets(self.user.effective)
    }

    /// Whether all of `target`'s ids are its own real ones.
    pub fn is_same_as(&self, target: &Self) -> bool {
        let is_only = |own: Ids, other: Ids| [other.real, other.effective, other.saved] == [own.real; 3];
        is_only(self.user, target.user) && is_only(self.group, target.group)
    }
}

#[cfg(test)]
mod tests {
    use super::IdChange::*;
    use super::*;

    fn apply(change: IdChange, [real, effective, saved]: [u32; 3]) -> Result<[u32; 4], Errno> {
        let new = change.apply(Ids { real, effective, saved, files: effective }, effective == 0)?;
        Ok([new.real, new.effective, new.saved, new.files])
    }

    #[test]
    fn root_gives_itself_up_for_good_with_setuid() {
        assert_eq!(apply(Plain(7), [0; 3]), Ok([7; 4]));
        assert_eq!(apply(Plain(0), [7; 3]), Err(EPERM));
        assert_eq!(apply(Plain(SAME), [0; 3]), Err(EINVAL));
        assert_eq!(apply(Plain(0), [7, 7, 0]), Ok([7, 0, 0, 0]));
    }

    #[test]
    fn setreuid_saves_the_effective_id_unless_it_goes_back_to_the_real_one() {
        assert_eq!(apply(RealAndEffective(SAME, 1), [1, 2, 3]), Ok([1, 1, 3, 1]));
        assert_eq!(apply(RealAndEffective(2, 1), [1, 2, 3]), Ok([2, 1, 1, 1]));
        assert_eq!(apply(RealAndEffective(SAME, 7), [0; 3]), Ok([0, 7, 7, 7]));
        assert_eq!(apply(RealAndEffective(3, SAME), [1, 2, 3]), Err(EPERM));
    }

    #[test]
    fn a_user_may_only_shuffle_its_own_ids() {
        assert_eq!(apply(All(3, 1, 2), [1, 2, 3]), Ok([3, 1, 2, 1]));
        assert_eq!(apply(All(SAME, SAME, 4), [1, 2, 3]), Err(EPERM));
        assert_eq!(apply(Files(3), [1, 2, 3]), Ok([1, 2, 3, 3]));
        assert_eq!(apply(Files(4), [1, 2, 3]), Err(EPERM));
    }
}
