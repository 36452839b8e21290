//! A thread's x87, SSE, AVX and later registers. The kernel itself uses none of them, so they are saved only
//! when a core changes threads, and around a signal handler.

use crate::cpu::features;
use crate::user::UserAddr;
use core::alloc::Layout;
use core::arch::asm;
use core::ptr::NonNull;
use spin::Once;
use zerocopy::IntoBytes;

const LEGACY_BYTES: usize = 512;
const HEADER_BYTES: usize = 64;
const X87_AND_SSE: u64 = 0b11;
/// The word of the legacy area that has MXCSR, and above it the bits that MXCSR may have.
const MXCSR_WORD: usize = 3;
/// The first word that the processor leaves to software. Linux describes a signal frame's image there.
const SOFTWARE_WORD: usize = 58;
const HEADER_WORD: usize = LEGACY_BYTES / 8;
/// The component of AMX's tiles.
const TILES: u32 = 18;
/// Marks that description.
const START_MARK: u32 = 0x4650_5853;
/// Follows the image.
pub const END_MARK: u32 = 0x4650_5845;

/// Lets the running core use the components that were decided on.
pub(crate) fn enable() {
    if let Some(xsave) = features().xsave {
        // SAFETY: XSAVE is on in CR4, and the processor has these components, each with those it depends on.
        unsafe {
            asm!("xsetbv", in("ecx") 0, in("eax") xsave.components, in("edx") 0, options(nomem, nostack))
        };
    }
}

/// The room that the enabled components need.
pub fn layout() -> Layout {
    let bytes = features().xsave.map_or(LEGACY_BYTES, |xsave| xsave.bytes as usize);
    Layout::from_size_align(bytes, 64).expect("the size has 32 bits")
}

/// The bytes of an image in a signal frame. The 8 KiB of AMX's tiles are left out while they are unused, so that
/// small alternate stacks still do.
#[inline]
fn image_bytes(in_use: u64) -> usize {
    static TILES_START: Once<u32> = Once::new();
    let Some(xsave) = features().xsave else { return LEGACY_BYTES };
    if (xsave.components & !(in_use as u32)) >> TILES & 1 == 0 {
        return xsave.bytes as usize;
    }
    *TILES_START.call_once(|| x86::cpuid::cpuid!(0xd, TILES).ebx) as usize
}

#[inline]
fn description(components: u32, bytes: u64) -> [u64; HEADER_WORD - SOFTWARE_WORD] {
    [u64::from(START_MARK) | (bytes + 4) << 32, components.into(), bytes, 0, 0, 0]
}

/// Saves the running core's registers straight into a signal frame, if their image has a fixed size and its pages are
/// writable. `place` gets that size, and gives the addresses of the frame and of the image, which are returned.
#[inline(always)]
pub fn save_in_frame(place: impl FnOnce(usize) -> Option<[UserAddr; 2]>) -> Option<[UserAddr; 2]> {
    let xsave = features().xsave.filter(|xsave| xsave.components >> TILES & 1 == 0)?;
    let [frame, image] = place(xsave.bytes as usize)?;
    // XSAVE leaves the description alone, and most of the header.
    let mut words = [0; HEADER_WORD - SOFTWARE_WORD + HEADER_BYTES / 8];
    words[..HEADER_WORD - SOFTWARE_WORD].copy_from_slice(&description(xsave.components, xsave.bytes.into()));
    image.offset(8 * SOFTWARE_WORD as u64).copy_out(words.as_bytes()).ok()?;
    image.save_vectors(END_MARK).ok()?;
    Some([frame, image])
}

/// Memory that holds valid state.
pub struct VectorState(NonNull<u8>);

// SAFETY: the memory belongs to this value alone.
unsafe impl Send for VectorState {}

impl VectorState {
    /// The state that a program starts with.
    ///
    /// # Safety
    /// `memory` must have [`layout`], which is `bytes` long, and be this value's alone for as long as it lives.
    pub unsafe fn new(memory: NonNull<u8>, bytes: usize) -> Self {
        // SAFETY: the caller gives the memory.
        unsafe { memory.write_bytes(0, bytes) };
        let mut state = Self(memory);
        state.reset();
        state
    }

    /// Whoever writes to these must leave a valid state.
    #[inline]
    fn words(&mut self) -> &mut [u64] {
        let bytes = features().xsave.map_or(LEGACY_BYTES, |xsave| xsave.bytes as usize);
        // SAFETY: the memory is this value's, has that size, is aligned, and was zeroed at first.
        unsafe { core::slice::from_raw_parts_mut(self.0.as_ptr().cast(), bytes / 8) }
    }

    /// Makes this the state that a program, or a signal handler, starts with.
    #[inline]
    pub fn reset(&mut self) {
        const X87_CONTROL: u64 = 0x37f;
        const MXCSR: u64 = 0x1f80;
        let words = self.words();
        match words.get_mut(HEADER_WORD..HEADER_WORD + HEADER_BYTES / 8) {
            // A zeroed header marks every component as initial.
            Some(header) => header.fill(0),
            None => words.fill(0),
        }
        (words[0], words[MXCSR_WORD]) = (X87_CONTROL, MXCSR);
    }

    /// Saves the running core's registers, and returns them as a signal frame has them before [`END_MARK`].
    #[inline]
    pub fn signal_image(&mut self) -> &[u8] {
        self.save();
        let Some(xsave) = features().xsave else { return self.words().as_bytes() };
        let words = self.words();
        // Handlers that know only the legacy area may change it.
        words[HEADER_WORD] |= X87_AND_SSE;
        let bytes = image_bytes(words[HEADER_WORD]) as u64;
        words[SOFTWARE_WORD..HEADER_WORD].copy_from_slice(&description(xsave.components, bytes));
        &words.as_bytes()[..bytes as usize]
    }

    /// Saves the running core's registers, and returns the flags of the SSE or x87 exceptions that are not masked.
    pub fn raised_exceptions(&mut self, of_sse: bool) -> u64 {
        self.save();
        let words = self.words();
        let (flags, masks) =
            if of_sse { (words[MXCSR_WORD], words[MXCSR_WORD] >> 7) } else { (words[0] >> 16, words[0]) };
        flags & !masks & 0x3f
    }

    /// Takes its value from a signal frame, which `read` copies from at an offset. If that fails, or the processor
    /// would refuse the image, it says so and becomes the initial state.
    #[inline]
    pub fn take_signal_image(&mut self, read: impl FnMut(usize, &mut [u8]) -> bool) -> bool {
        /// `read` is the caller's code. However it ends, nothing unchecked may stay.
        struct Unchecked<'a>(&'a mut VectorState);
        impl Drop for Unchecked<'_> {
            fn drop(&mut self) {
                self.0.reset();
            }
        }

        static MXCSR_BITS: Once<u32> = Once::new();
        let mxcsr_bits = *MXCSR_BITS.call_once(|| {
            self.save();
            Some((self.words()[MXCSR_WORD] >> 32) as u32).filter(|&bits| bits != 0).unwrap_or(0xffbf)
        });
        let unchecked = Unchecked(self);
        let words = unchecked.0.words();
        if !read_image(words, read) || words[MXCSR_WORD] as u32 & !mxcsr_bits != 0 {
            return false;
        }
        core::mem::forget(unchecked);
        true
    }

    /// The memory that it was made with.
    pub fn memory(&self) -> NonNull<u8> {
        self.0
    }

    /// Copies the running core's registers here.
    pub fn save(&mut self) {
        // SAFETY: the memory is large enough and aligned.
        unsafe {
            match features().xsave {
                Some(xsave) => {
                    asm!("xsave64 [{}]", in(reg) self.0.as_ptr(), in("eax") xsave.components, in("edx") 0, options(nostack))
                }
                None => asm!("fxsave64 [{}]", in(reg) self.0.as_ptr(), options(nostack)),
            }
        }
    }

    /// Loads the running core's registers from here.
    pub fn restore(&self) {
        // SAFETY: the memory holds a state that the processor wrote or that was checked, and no compiled code of
        // the kernel keeps anything in these registers.
        unsafe {
            match features().xsave {
                Some(xsave) => {
                    asm!("xrstor64 [{}]", in(reg) self.0.as_ptr(), in("eax") xsave.components, in("edx") 0, options(nostack))
                }
                None => asm!("fxrstor64 [{}]", in(reg) self.0.as_ptr(), options(nostack)),
            }
        }
    }
}

/// Copies a signal frame's image, and says whether its header is one that XRSTOR takes.
#[inline]
fn read_image(words: &mut [u64], mut read: impl FnMut(usize, &mut [u8]) -> bool) -> bool {
    let (legacy, extended) = words.split_at_mut(HEADER_WORD);
    if !read(0, legacy.as_mut_bytes()) {
        return false;
    }
    let Some(xsave) = features().xsave else { return true };
    let bytes = legacy[SOFTWARE_WORD + 2] as u32 as usize;
    let has_room = (LEGACY_BYTES + HEADER_BYTES..=LEGACY_BYTES + size_of_val(extended)).contains(&bytes);
    if legacy[SOFTWARE_WORD] as u32 != START_MARK || !has_room {
        // It is a legacy area alone.
        extended[..HEADER_BYTES / 8].fill(0);
        extended[0] = X87_AND_SSE;
        return true;
    }
    read(LEGACY_BYTES, &mut extended.as_mut_bytes()[..bytes - LEGACY_BYTES])
        && extended[0] & !u64::from(xsave.components) == 0
        && extended[1..HEADER_BYTES / 8].iter().all(|&word| word == 0)
}
