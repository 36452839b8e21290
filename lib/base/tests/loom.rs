//! Every interleaving of the spin lock.
#![cfg(tutti_loom)]

use loom::{cell::UnsafeCell, sync::Arc, thread};
use tutti_base::SpinLock;

#[test]
fn the_lock_excludes_and_publishes() {
    loom::model(|| {
        // loom's cell reports any two accesses that the lock does not order.
        let lock = Arc::new(SpinLock::<_>::new(UnsafeCell::new(0)));
        // SAFETY: the guard is held during the access, which is what loom checks.
        let add = |lock: &SpinLock<UnsafeCell<u32>>| lock.lock().with_mut(|value| unsafe { *value += 1 });
        let other = thread::spawn({
            let lock = lock.clone();
            move || add(&lock)
        });
        add(&lock);
        other.join().unwrap();
        // SAFETY: as above.
        assert_eq!(lock.lock().with(|value| unsafe { *value }), 2);
    });
}
