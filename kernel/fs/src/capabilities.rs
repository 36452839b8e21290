//! The parts of root's power that a thread has, and the rules by which they change. A set has a bit for each.

use linux_raw_sys::errno::{EINVAL, EPERM};
use linux_raw_sys::general::*;
use tutti_memory::Errno;

const ALL: u64 = (2 << CAP_LAST_CAP) - 1;
/// Those that come and go with the user whom files are checked against.
const OVER_FILES: u64 = 1 << CAP_CHOWN
    | 1 << CAP_DAC_OVERRIDE
    | 1 << CAP_DAC_READ_SEARCH
    | 1 << CAP_FOWNER
    | 1 << CAP_FSETID
    | 1 << CAP_LINUX_IMMUTABLE
    | 1 << CAP_MKNOD
    | 1 << CAP_MAC_OVERRIDE;

// The secure bits. The one above each locks it.
const NO_ROOT: u32 = 1;
const NO_SETUID_FIXUP: u32 = 1 << 2;
const KEEP: u32 = 1 << 4;
const NO_AMBIENT_RAISE: u32 = 1 << 6;
const LOCKS: u32 = 0xaa;

/// A thread's sets. The default is the first process's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities {
    /// What it may do now.
    pub effective: u64,
    /// What it may make effective.
    pub permitted: u64,
    /// What it may make ambient.
    pub inheritable: u64,
    /// The most that a new program gains from running as root.
    pub bounding: u64,
    /// What a new program keeps without being root.
    pub ambient: u64,
    /// Which of the rules for root are switched off.
    pub secure_bits: u32,
}

impl Default for Capabilities {
    fn default() -> Self {
        Self { effective: ALL, permitted: ALL, inheritable: 0, bounding: ALL, ambient: 0, secure_bits: 0 }
    }
}

fn allow(condition: bool) -> Result<(), Errno> {
    if condition { Ok(()) } else { Err(EPERM) }
}

impl Capabilities {
    /// The set with just one capability, which a program has named.
    pub fn only(capability: u64) -> Result<u64, Errno> {
        if capability <= CAP_LAST_CAP.into() { Ok(1 << capability) } else { Err(EINVAL) }
    }

    /// Whether one is effective.
    #[inline]
    pub fn has(&self, capability: u32) -> bool {
        self.effective & 1 << capability != 0
    }

    /// What `capset` does, with the effective, the permitted and the inheritable set.
    pub fn set(&mut self, sets: [u64; 3]) -> Result<(), Errno> {
        let [effective, permitted, inheritable] = sets.map(|set| set & ALL);
        let may_add = self.bounding & if self.has(CAP_SETPCAP) { ALL } else { self.permitted };
        allow(inheritable & !(self.inheritable | may_add) == 0)?;
        allow(permitted & !self.permitted == 0 && effective & !permitted == 0)?;
        let ambient = self.ambient & permitted & inheritable;
        *self = Self { effective, permitted, inheritable, ambient, ..*self };
        Ok(())
    }

    /// Takes one out of the bounding set.
    pub fn drop_from_bounding(&mut self, capability: u64) -> Result<(), Errno> {
        allow(self.has(CAP_SETPCAP))?;
        self.bounding &= !Self::only(capability)?;
        Ok(())
    }

    /// Adds some to the ambient set.
    pub fn raise_ambient(&mut self, set: u64) -> Result<(), Errno> {
        allow(set & !(self.permitted & self.inheritable) == 0 && self.secure_bits & NO_AMBIENT_RAISE == 0)?;
        self.ambient |= set;
        Ok(())
    }

    /// Sets the secure bits. A lock stays, and so does the bit that it locks.
    pub fn set_secure_bits(&mut self, bits: u64) -> Result<(), Errno> {
        let (bits, locks) = (u32::from(u8::try_from(bits).or(Err(EPERM))?), self.secure_bits & LOCKS);
        allow(self.has(CAP_SETPCAP) && (bits ^ self.secure_bits) & (locks | locks >> 1) == 0)?;
        self.secure_bits = bits;
        Ok(())
    }

    /// Whether the permitted set outlasts giving up root.
    pub fn are_kept(&self) -> bool {
        self.secure_bits & KEEP != 0
    }

    /// Changes that, until the next program.
    pub fn keep(&mut self, wanted: bool) -> Result<(), Errno> {
        allow(self.secure_bits & KEEP << 1 == 0)?;
        self.secure_bits = self.secure_bits & !KEEP | if wanted { KEEP } else { 0 };
        Ok(())
    }

    fn follow_user(&self) -> bool {
        self.secure_bits & NO_SETUID_FIXUP == 0
    }

    /// Follows a change of the real, the effective and the saved user.
    pub fn change_user(&mut self, old: [u32; 3], new: [u32; 3]) {
        if !self.follow_user() {
            return;
        }
        if old.contains(&0) && !new.contains(&0) {
            self.ambient = 0;
            if !self.are_kept() {
                (self.permitted, self.effective) = (0, 0);
            }
        }
        if (old[1] == 0) != (new[1] == 0) {
            self.effective = if new[1] == 0 { self.permitted } else { 0 };
        }
    }

    /// Follows `setfsuid`.
    pub fn change_user_of_files(&mut self, old: u32, new: u32) {
        if self.follow_user() && (old == 0) != (new == 0) {
            self.effective =
                self.effective & !OVER_FILES | if new == 0 { self.permitted & OVER_FILES } else { 0 };
        }
    }

    /// Makes effective what `access` counts for a real user.
    pub fn act_as(&mut self, real_user: u32) {
        if self.follow_user() {
            self.effective = if real_user == 0 { self.permitted } else { 0 };
        }
    }

    /// Those of a new program that runs with this real and effective user. `is_set_id` says that its effective user or
    /// group is not the real one.
    pub fn after_exec(self, [real, effective]: [u32; 2], is_set_id: bool, may_gain: bool) -> Self {
        let is_root = |user| user == 0 && self.secure_bits & NO_ROOT == 0;
        let of_root = if is_root(real) || is_root(effective) { self.bounding | self.inheritable } else { 0 };
        let ambient = if is_set_id { 0 } else { self.ambient };
        let permitted = ambient | of_root & if may_gain { ALL } else { self.permitted };
        let effective = if is_root(effective) { permitted } else { ambient };
        Self { effective, permitted, ambient, secure_bits: self.secure_bits & !KEEP, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KILL: u64 = 1 << CAP_KILL;

    #[test]
    fn they_follow_the_effective_user_until_root_is_given_up() {
        let mut own = Capabilities::default();
        let mut change = |old, new| {
            own.change_user(old, new);
            [own.effective, own.permitted]
        };
        assert_eq!(change([0; 3], [7, 7, 0]), [0, ALL]);
        assert_eq!(change([7, 7, 0], [7, 0, 0]), [ALL; 2]);
        assert_eq!(change([7, 0, 0], [7; 3]), [0; 2]);
    }

    #[test]
    fn a_user_passes_on_only_the_ambient_set() {
        let mut own = Capabilities::default();
        assert_eq!((own.keep(true), own.raise_ambient(KILL)), (Ok(()), Err(EPERM)));
        own.change_user([0; 3], [7; 3]);
        assert_eq!((own.set([0, ALL, KILL]), own.raise_ambient(KILL)), (Ok(()), Ok(())));
        let heir = own.after_exec([7; 2], false, true);
        assert_eq!((heir.effective, heir.permitted, heir.are_kept()), (KILL, KILL, false));
        assert_eq!(own.after_exec([7, 8], true, true).permitted, 0);
    }

    #[test]
    fn root_regains_what_its_bounds_allow() {
        let mut own = Capabilities::default();
        assert_eq!((own.drop_from_bounding(CAP_KILL.into()), own.set([0; 3])), (Ok(()), Ok(())));
        assert_eq!(
            [true, false].map(|may_gain| own.after_exec([0; 2], false, may_gain).effective),
            [ALL - KILL, 0]
        );
    }

    #[test]
    fn a_locked_bit_stays() {
        let mut own = Capabilities::default();
        assert_eq!(
            [3, 2, 1, 7, 0x107].map(|bits| own.set_secure_bits(bits).is_ok()),
            [true, false, false, true, false]
        );
        assert_eq!(own.after_exec([0; 2], false, true).permitted, 0);
    }
}
