//! What a handler finds on its stack, and the way back from it.

use crate::current::Current;
use crate::thread::UserThread;
use linux_raw_sys::errno::EFAULT;
use linux_raw_sys::general::{SA_ONSTACK, SA_RESTORER, SA_SIGINFO};
use tutti_arch::signal_context::SignalContext;
use tutti_arch::vector_state::{self, END_MARK};
use tutti_arch::{Registers, UserAddr, cpu};
use tutti_memory::{Errno, VectorRegisters};
use tutti_signal::{Action, SignalInfo, SignalSet, SignalStack};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Linux's `struct ucontext`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct UserContext {
    flags: u64,
    link: u64,
    stack: SignalStack,
    machine: SignalContext,
    mask: SignalSet,
}

/// A handler's stack pointer points at its return address. The context follows, and then the `siginfo_t`. The vector
/// state lies further up.
const CONTEXT_OFFSET: u64 = 8;
const INFO_OFFSET: u64 = CONTEXT_OFFSET + size_of::<UserContext>() as u64;
const FRAME_BYTES: u64 = INFO_OFFSET + 128;
/// The flag which says that the vector state is XSAVE's.
const EXTENDED_STATE: u64 = 1;

impl Current {
    /// Saves the thread's state on its stack, and makes it call a handler.
    #[inline(always)]
    pub(super) fn push_frame(
        &self,
        user: &UserThread,
        registers: &mut Registers,
        info: &SignalInfo,
        action: &Action,
    ) -> Result<(), Errno> {
        if !action.has(SA_RESTORER) || !UserAddr::new(action.handler).is_in_range(1) {
            return Err(EFAULT);
        }
        let (stack, exception, mask) = {
            let settings = user.settings.lock();
            (settings.signal_stack, settings.exception, settings.saved_mask.unwrap_or(user.blocked.get()))
        };
        // The thread's own save area is idle while it runs.
        let vectors = &mut self.thread.context.lock().vectors;
        let place = |image_bytes: usize| {
            let places =
                stack.place(registers.rsp, action.has(SA_ONSTACK), FRAME_BYTES, image_bytes as u64 + 4);
            places.map(|places| places.map(UserAddr::new))
        };
        let [frame_at, image_at] = match vector_state::save_in_frame(place) {
            Some(places) => places,
            None => self.copy_vectors(vectors, &place)?,
        };
        let context = UserContext {
            flags: if cpu::features().xsave.is_some() { EXTENDED_STATE } else { 0 },
            link: 0,
            stack: stack.report(registers.rsp),
            machine: SignalContext::new(registers, exception, mask.0, image_at.get()),
            mask,
        };
        self.write(frame_at.offset(CONTEXT_OFFSET), &context)?;
        self.write(frame_at, &action.restorer)?;
        if action.has(SA_SIGINFO) {
            self.write(frame_at.offset(INFO_OFFSET), &info.padded())?;
        }

        let frame = frame_at.get();
        registers.enter_handler(
            action.handler,
            frame,
            [info.signal.into(), frame + INFO_OFFSET, frame + CONTEXT_OFFSET],
        );
        vectors.reset();
        vectors.restore();
        let mut settings = user.settings.lock();
        settings.saved_mask = None;
        if stack.disarms() {
            settings.signal_stack = SignalStack::default();
        }
        Ok(())
    }

    /// Saves the vector registers by way of the thread's own area, with a copy that can handle page faults.
    #[cold]
    fn copy_vectors(
        &self,
        vectors: &mut VectorRegisters,
        place: &dyn Fn(usize) -> Option<[UserAddr; 2]>,
    ) -> Result<[UserAddr; 2], Errno> {
        let image = vectors.signal_image();
        let [frame_at, image_at] = place(image.len()).ok_or(EFAULT)?;
        self.write_bytes(image_at, image)?;
        self.write(image_at.offset(image.len() as u64), &END_MARK)?;
        Ok([frame_at, image_at])
    }

    /// What `sigreturn` does with the frame that a handler has just returned from. It sets the registers to go on
    /// with, and says whether the frame was sound.
    #[inline]
    pub fn pop_frame(&self, registers: &mut Registers) -> bool {
        let stack_pointer = registers.rsp;
        let Ok(context) = &self.read::<UserContext>(UserAddr::new(stack_pointer)) else { return false };
        // The registers come first, so that they need not be kept across the calls below.
        let Some(restored) = context.machine.registers() else { return false };
        *registers = restored;
        self.set_signal_mask(context.mask);
        // As on Linux, a stack that cannot be set is no reason to fail.
        _ = self.settings().lock().signal_stack.replace(context.stack, stack_pointer);
        let (vectors, image) =
            (&mut self.thread.context.lock().vectors, UserAddr::new(context.machine.vectors));
        let mut is_sound = true;
        if image.is_null() {
            vectors.reset();
        } else {
            is_sound =
                vectors.take_signal_image(|at, part| self.read_bytes(image.offset(at as u64), part).is_ok());
        }
        vectors.restore();
        is_sound
    }
}
