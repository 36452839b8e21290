//! Short, urgent calls to other cores: flush a TLB, give up cached memory.
//!
//! A core has at most one request out, and each mailbox has a bit for every sender, so nothing can overflow.
//! Interrupts are off in the kernel, so every loop that waits for another core serves its own mailbox.

use super::{AtomicCoreSet, Core, local};
use crate::arch::cpu;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering};
use tutti_base::{SpinLock, Wait};

/// A lock whose waiters serve requests. Its holder may allocate, and may wait for other cores.
pub type Lock<T> = SpinLock<T, Serve>;

type Work<'a> = &'a (dyn Fn() + Sync);

#[derive(Default)]
pub struct Mailbox {
    has_mail: AtomicBool,
    senders: AtomicCoreSet,
}

#[derive(Default)]
pub struct Request {
    /// Points at a `Work` on the sender's stack.
    work: AtomicPtr<()>,
    unanswered: AtomicUsize,
}

/// Runs `work` on each core that `targets` names, once at most, and waits until all have. Returns the number of
/// interrupts that took. The work must not wait, nor make a call itself.
#[inline]
pub fn call(targets: impl FnOnce(&mut dyn FnMut(&Core)), work: Work) -> u64 {
    let me = local().core;
    let (mut here, mut sent) = (false, 0);
    targets(&mut |core| {
        if core.id == me.id {
            here = true;
        } else {
            post(me, core, &work);
            sent += 1;
        }
    });
    if here {
        work();
    }
    while me.request.unanswered.load(Ordering::Acquire) != 0 {
        Serve::wait();
    }
    sent
}

#[inline(never)]
fn post(me: &Core, to: &Core, work: &Work) {
    me.request.work.store(core::ptr::from_ref(work).cast_mut().cast(), Ordering::Relaxed);
    me.request.unanswered.fetch_add(1, Ordering::Relaxed);
    to.mailbox.senders.insert(me.id);
    to.mailbox.has_mail.store(true, Ordering::SeqCst);
    to.poke();
}

/// Does [`call`] for every core.
pub fn call_all(work: Work) {
    call(|target| super::online().for_each(target), work);
}

/// Carries out the requests aimed at the running core. Its heap and frame caches must not be borrowed.
#[inline]
pub fn serve() {
    let mailbox = &local().core.mailbox;
    if mailbox.has_mail.load(Ordering::Relaxed) {
        open(mailbox);
    }
}

#[inline(never)]
fn open(mailbox: &Mailbox) {
    mailbox.has_mail.store(false, Ordering::SeqCst);
    mailbox.senders.drain(|sender| {
        let request = &super::get(sender).expect("only a running core sends").request;
        // SAFETY: the sender stays inside `call`, where the work is borrowed, until it has every answer.
        (unsafe { *request.work.load(Ordering::Relaxed).cast::<Work>() })();
        request.unanswered.fetch_sub(1, Ordering::Release);
    });
}

/// Waiting that serves requests.
pub struct Serve;

impl Wait for Serve {
    fn wait() {
        const SPINS_BEFORE_NAP: u32 = 256;
        serve();
        let spins = &local().spins;
        spins.set(spins.get().wrapping_add(1));
        if spins.get().is_multiple_of(SPINS_BEFORE_NAP) && cpu::features().virtualised {
            // The core that this one waits for may need this one's place on the host.
            local().scheduler.nap();
        } else {
            core::hint::spin_loop();
        }
    }
}
