//! The part of a workload that is counted.

use std::io;
use tutti_base::marker;
use tutti_bench::Record;

pub struct Window<'a> {
    pub benchmark: &'a str,
    pub cores: usize,
}

impl Window<'_> {
    /// Has the plugin count all cores during `work`, and prints the record that run.py pairs with those counts.
    pub fn count<T>(&self, operations: usize, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let subject = if tutti_usr::machine::is_tutti() { "tutti" } else { "linux" };
        marker::open();
        let outcome = work();
        marker::close();
        let record = Record::new("window", |fields| {
            fields.add("benchmark", self.benchmark).add("subject", subject).add("cores", self.cores);
            fields.add("operations", operations);
        });
        outcome.inspect(|_| println!("{record}"))
    }
}
