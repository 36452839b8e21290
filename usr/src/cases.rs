//! Named cases that are chosen on the command line, and checks that report a failure and go on.

use std::fmt::{Arguments, Debug};
use std::panic::Location;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A name and what it runs.
pub type Case = (&'static str, fn());
/// A name and the cases under it.
pub type Group = (&'static str, &'static [Case]);

static FAILURES: AtomicUsize = AtomicUsize::new(0);

/// Lists functions as [`Case`]s of the same names.
#[macro_export]
macro_rules! cases {
    ($($name:ident),* $(,)?) => { &[$((stringify!($name), $name)),*] };
}

/// Fails the case unless two values are equal.
#[macro_export]
macro_rules! expect {
    ($actual:expr, $expected:expr $(,)?) => {
        $crate::cases::compare(stringify!($actual), $actual, $expected)
    };
}

/// Fails the case unless something is true.
#[macro_export]
macro_rules! check {
    ($condition:expr $(,)?) => {
        $crate::expect!($condition, true)
    };
}

/// What [`expect!`] expands to.
#[track_caller]
pub fn compare<A: PartialEq<B> + Debug, B: Debug>(text: &str, actual: A, expected: B) {
    if actual != expected {
        fail(format_args!("{text} gave {actual:?}, not {expected:?}"));
    }
}

/// Fails the running case, from any of its threads.
#[track_caller]
pub fn fail(why: Arguments) {
    FAILURES.fetch_add(1, SeqCst);
    println!("  {}: {why}", Location::caller());
}

/// Says that this machine cannot show something. It goes to standard error, so that standard output is the
/// same everywhere.
pub fn skip(why: &str) {
    eprintln!("skipped: {why}");
}

/// 1 if any check has failed, else 0.
pub fn status() -> i32 {
    (FAILURES.load(SeqCst) > 0).into()
}

/// Runs each case whose full name, `group.case`, starts with one of `prefixes`, and exits.
pub fn run(groups: &[Group], prefixes: &[String]) -> ! {
    let all: Vec<_> = groups
        .iter()
        .flat_map(|(group, cases)| cases.iter().map(move |(name, case)| (format!("{group}.{name}"), case)))
        .collect();
    let names = groups.iter().map(|group| group.0).collect::<Vec<_>>().join(", ");
    if prefixes.is_empty() {
        crate::refuse(format_args!("name the cases to run, by any prefix; the groups are {names}"));
    }
    if let Some(word) = prefixes.iter().find(|word| !all.iter().any(|(name, _)| name.starts_with(*word))) {
        crate::refuse(format_args!("no case starts with '{word}'; the groups are {names}"));
    }
    let (mut passed, mut failed) = (0, 0);
    for (name, case) in all.iter().filter(|(name, _)| prefixes.iter().any(|word| name.starts_with(word))) {
        let before = FAILURES.load(SeqCst);
        case();
        let (verdict, count) =
            if FAILURES.load(SeqCst) == before { ("ok", &mut passed) } else { ("FAILED", &mut failed) };
        *count += 1;
        println!("{verdict} {name}");
    }
    println!("{passed} passed, {failed} failed");
    std::process::exit(status())
}
