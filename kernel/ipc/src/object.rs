//! What the three kinds of System V object have in common: keys, ids, owners and removal.

use crate::permissions::Permissions;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use linux_raw_sys::errno::{EEXIST, EIDRM, EINVAL, ENOENT, ENOSPC};
use tutti_arch::{Lock, clock};
use tutti_fs::Credentials;
use tutti_memory::fallible::TryGrow;
use tutti_memory::{Errno, Shared};
use tutti_sched::{Id, WaitQueue};

/// The key that no object is found by.
pub(crate) const PRIVATE: u32 = 0;
const CREATE: u32 = 0o1000;
const EXCLUSIVE: u32 = 0o2000;
/// An id is a place in the table, and above that a sequence number, so that a stale one finds nothing.
const PLACES: u32 = 1 << 15;

/// Who asks.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// Its process.
    pub process: Id,
    /// Who it acts as.
    pub credentials: &'a Credentials,
}

/// The seconds since 1970.
pub(crate) fn now() -> u64 {
    clock::realtime() / clock::SECOND
}

/// An object whose kind has a `T`.
pub struct Object<T> {
    /// Its id.
    pub id: u32,
    /// Hears of every change.
    pub queue: WaitQueue,
    pub(crate) state: Lock<State<T>>,
}

pub(crate) struct State<T> {
    pub permissions: Permissions,
    /// When it was made, or last changed by a control call.
    pub changed: u64,
    pub is_removed: bool,
    pub value: T,
}

impl<T> Object<T> {
    /// Works on it, if it still exists and the caller has these rights.
    pub(crate) fn with<R>(
        &self,
        caller: Caller,
        rights: u32,
        work: impl FnOnce(&mut State<T>) -> Result<R, Errno>,
    ) -> Result<R, Errno> {
        let mut state = self.state.lock();
        if state.is_removed {
            return Err(EIDRM);
        }
        state.permissions.check(caller.credentials, rights)?;
        work(&mut state)
    }

    /// Changes its owner and its mode.
    pub fn set_permissions(&self, caller: Caller, new: &Permissions) -> Result<(), Errno> {
        self.with(caller, 0, |state| {
            state.permissions.change(caller.credentials, new)?;
            state.changed = now();
            Ok(())
        })
    }

    /// Has those that wait for it look again.
    pub(crate) fn wake(&self) {
        self.queue.wake(u32::MAX);
    }
}

/// All objects of a kind. It is locked before any of them.
pub struct Table<T> {
    places: Lock<Places<T>>,
    most: AtomicUsize,
}

struct Places<T> {
    objects: Vec<Option<Shared<Object<T>>>>,
    sequence: u16,
}

impl<T> Table<T> {
    pub(crate) const fn new(most: usize) -> Self {
        Self { places: Lock::new(Places { objects: Vec::new(), sequence: 0 }), most: AtomicUsize::new(most) }
    }

    /// The most objects that it takes.
    pub fn most(&self) -> usize {
        self.most.load(Relaxed)
    }

    /// Changes that. Those that exist stay.
    pub fn set_most(&self, most: usize) -> Result<(), Errno> {
        if most > PLACES as usize {
            return Err(EINVAL);
        }
        self.most.store(most, Relaxed);
        Ok(())
    }

    /// The id of the object with a key, which has to pass `check`, or of a new one, as the flags say.
    pub(crate) fn open(
        &self,
        caller: Caller,
        [key, flags]: [u32; 2],
        check: impl FnOnce(&T) -> bool,
        new: impl FnOnce() -> Result<T, Errno>,
    ) -> Result<u32, Errno> {
        let mut places = self.places.lock();
        if key != PRIVATE {
            let mut objects = places.objects.iter().flatten();
            match objects.find(|object| object.state.lock().permissions.key == key) {
                Some(_) if flags & (CREATE | EXCLUSIVE) == CREATE | EXCLUSIVE => return Err(EEXIST),
                Some(object) if !check(&object.state.lock().value) => return Err(EINVAL),
                Some(object) => return object.with(caller, flags & 0o777, |_| Ok(object.id)),
                None if flags & CREATE == 0 => return Err(ENOENT),
                None => {}
            }
        }
        let value = new()?;
        let place = places.objects.iter().position(Option::is_none).unwrap_or(places.objects.len());
        if places.objects.iter().flatten().count() >= self.most() {
            return Err(ENOSPC);
        }
        if place == places.objects.len() {
            places.objects.try_push(None)?;
        }
        let sequence = u32::from(places.sequence);
        places.sequence = places.sequence.wrapping_add(1);
        let permissions = Permissions::new(key, flags, sequence, caller.credentials);
        let state = Lock::new(State { permissions, changed: now(), is_removed: false, value });
        let id = sequence * PLACES + place as u32;
        places.objects[place] = Some(Shared::new(Object { id, queue: WaitQueue::new()?, state })?);
        Ok(id)
    }

    /// The object at a place in the table.
    pub fn at(&self, place: u32) -> Result<Shared<Object<T>>, Errno> {
        self.places.lock().objects.get((place % PLACES) as usize).cloned().flatten().ok_or(EINVAL)
    }

    /// The one with an id.
    pub fn get(&self, id: u32) -> Result<Shared<Object<T>>, Errno> {
        self.at(id).ok().filter(|object| object.id == id).ok_or(EINVAL)
    }

    /// All of them. Nothing is locked between two.
    pub fn iter(&self) -> impl Iterator<Item = Shared<Object<T>>> {
        (0..=self.last_place()).filter_map(|place| self.at(place).ok())
    }

    /// The highest place that is in use, or 0.
    pub fn last_place(&self) -> u32 {
        self.places.lock().objects.iter().rposition(Option::is_some).unwrap_or(0) as u32
    }

    /// Removes an object, if the caller may. Those that wait for it fail.
    pub fn remove(&self, caller: Caller, object: &Object<T>) -> Result<(), Errno> {
        object.with(caller, 0, |state| state.permissions.check_control(caller.credentials))?;
        self.forget(object);
        Ok(())
    }

    pub(crate) fn forget(&self, object: &Object<T>) {
        let mut places = self.places.lock();
        let place = places.objects.get_mut((object.id % PLACES) as usize);
        let removed = place.and_then(|place| place.take_if(|found| found.id == object.id));
        object.state.lock().is_removed = true;
        drop(places);
        drop(removed);
        object.wake();
    }

    pub(crate) fn clear(&self) {
        drop(core::mem::take(&mut self.places.lock().objects));
    }
}
