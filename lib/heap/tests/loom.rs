//! Loom's view of the radix tree, the one part of the heap that is read without a lock.
#![cfg(tutti_loom)]

#[path = "../src/radix.rs"]
mod radix;

use loom::sync::{Arc, RwLock};
use loom::thread;
use radix::{Radix, Table, Tables};
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A tree, and the count of its tables.
struct Tree(Radix, AtomicUsize);

impl Tables for Tree {
    fn take(&self) -> Option<NonNull<Table>> {
        self.1.fetch_add(1, Relaxed);
        Some(NonNull::from(Box::leak(Box::new(MaybeUninit::<Table>::uninit()))).cast())
    }

    /// Leaks the table, full of what would read as values, so that a late reader is noticed.
    unsafe fn give(&self, table: NonNull<Table>) {
        self.1.fetch_sub(1, Relaxed);
        // SAFETY: tables are never really freed.
        unsafe { table.as_ref() }.iter().for_each(|word| word.store(usize::MAX, Relaxed));
    }
}

impl Tree {
    fn new() -> Arc<Self> {
        Arc::new(Self(Radix::new(), AtomicUsize::new(0)))
    }

    fn insert(&self, gate: usize, key: usize) {
        self.0.insert(gate, key, key + 10, self).unwrap();
    }

    fn prune(&self, wait_for_readers: impl FnOnce()) {
        // SAFETY: each test waits for its readers, or has none.
        unsafe { self.0.prune(self, wait_for_readers) }
    }

    fn spawn(self_: &Arc<Self>, work: impl FnOnce(&Self) + 'static) -> thread::JoinHandle<()> {
        let tree = self_.clone();
        thread::spawn(move || work(&tree))
    }
}

#[test]
fn two_nodes_that_race_to_link_a_table_keep_both_keys_and_one_table() {
    loom::model(|| {
        let tree = Tree::new();
        let other = Tree::spawn(&tree, |tree| tree.insert(1, 1));
        tree.insert(0, 0);
        other.join().unwrap();
        assert_eq!((tree.0.get(0), tree.0.get(1), tree.1.load(Relaxed)), (Some(10), Some(11), 2));
    });
}

#[test]
fn a_reader_that_sees_a_key_sees_what_was_written_before_it() {
    loom::model(|| {
        let (tree, header) = (Tree::new(), Arc::new(loom::cell::Cell::new(0)));
        // With the tables in place, only the key's own store can order the header.
        tree.insert(0, 3);
        let seen = header.clone();
        let reader = Tree::spawn(&tree, move |tree| {
            if let Some(value) = tree.0.get(2) {
                assert_eq!((value, seen.get()), (12, 7));
            }
        });
        header.set(7);
        tree.insert(0, 2);
        reader.join().unwrap();
    });
}

#[test]
fn pruning_loses_no_key_that_is_being_added() {
    loom::model(|| {
        let tree = Tree::new();
        tree.insert(0, 0);
        tree.0.replace(0, None);
        let writer = Tree::spawn(&tree, |tree| tree.insert(1, 1));
        tree.prune(|| {});
        writer.join().unwrap();
        assert_eq!((tree.0.get(1), tree.1.load(Relaxed)), (Some(11), 2));
    });
}

#[test]
fn a_reader_in_a_pruned_table_finds_nothing() {
    loom::model(|| {
        let (tree, readers) = (Tree::new(), Arc::new(RwLock::new(())));
        for key in [0, 2, 3] {
            tree.insert(0, key);
        }
        tree.0.replace(0, None);
        let reading = readers.clone();
        let reader = Tree::spawn(&tree, move |tree| {
            let _reading = reading.read().unwrap();
            assert_eq!((tree.0.get(0), tree.0.get(3)), (None, Some(13)));
        });
        tree.prune(|| drop(readers.write().unwrap()));
        reader.join().unwrap();
        assert_eq!(tree.1.load(Relaxed), 2);
    });
}
