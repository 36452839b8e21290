//! Who a thread acts as, and what a file's mode lets it do.

use crate::capabilities::Capabilities;
use alloc::boxed::Box;
use linux_raw_sys::general::*;
use tutti_memory::Errno;
use tutti_memory::fallible::try_copy;

/// A user's or a group's ids.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[expect(
    missing_docs,
    reason = "the names are POSIX's, and Linux's for the one that files are checked against"
)]
pub struct Ids {
    pub real: u32,
    pub effective: u32,
    pub saved: u32,
    pub files: u32,
}

/// A thread's identity. The default is root's.
#[derive(Default)]
pub struct Credentials {
    /// Its user.
    pub user: Ids,
    /// Its group.
    pub group: Ids,
    /// Its further groups.
    pub groups: Box<[u32]>,
    /// The checks that do not hold for it.
    pub capabilities: Capabilities,
}

impl Credentials {
    /// A copy.
    pub fn try_clone(&self) -> Result<Self, Errno> {
        Ok(Self { groups: try_copy(&self.groups)?, ..*self })
    }

    /// Whether it has a capability.
    #[inline]
    pub fn has(&self, capability: u32) -> bool {
        self.capabilities.has(capability)
    }

    /// Whether it has `CAP_SYS_ADMIN`, which stands for all that has no capability of its own.
    #[inline]
    pub fn is_root(&self) -> bool {
        self.has(CAP_SYS_ADMIN)
    }

    /// Whether it may do what only a file's owner may.
    pub fn owns(&self, owner: u32) -> bool {
        self.has(CAP_FOWNER) || self.user.files == owner
    }

    /// Whether it belongs to a group.
    pub fn is_in_group(&self, group: u32) -> bool {
        self.group.files == group || self.groups.contains(&group)
    }

    /// Whether a file allows it all of `wanted`, which is made of `R_OK`, `W_OK` and `X_OK`.
    pub fn may(&self, wanted: u32, mode: u32, owner: u32, group: u32) -> bool {
        let is_folder = mode & S_IFMT == S_IFDIR;
        if self.has(CAP_DAC_OVERRIDE) {
            return wanted & X_OK == 0 || is_folder || mode & 0o111 != 0;
        }
        let granted = if self.user.files == owner {
            mode >> 6
        } else if self.is_in_group(group) {
            mode >> 3
        } else {
            mode
        };
        wanted & !granted == 0
            || self.has(CAP_DAC_READ_SEARCH) && (wanted == R_OK || is_folder && wanted & W_OK == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_class_that_matches_counts() {
        let ids = Ids { files: 7, ..Ids::default() };
        let capabilities = Capabilities { effective: 0, ..Capabilities::default() };
        let user = Credentials { user: ids, group: ids, groups: [9].into(), capabilities };
        assert!(!user.may(R_OK, 0o077, 7, 7));
        assert!(user.may(R_OK | W_OK, 0o060, 1, 9));
        assert!(!user.may(W_OK, 0o646, 1, 9));
        assert!(user.may(W_OK, 0o646, 1, 2));
    }

    #[test]
    fn root_executes_only_what_somebody_may() {
        let root = Credentials::default();
        assert!(root.may(R_OK | W_OK, S_IFREG, 1, 1));
        assert!(!root.may(X_OK, S_IFREG | 0o666, 0, 0));
        assert!(root.may(X_OK, S_IFREG | 0o001, 1, 1) && root.may(X_OK, S_IFDIR, 1, 1));
    }
}
