//! Draws the loader's last words on the framebuffer, for a machine whose serial port nobody is watching.

use core::fmt;
use font8x8::legacy::BASIC_LEGACY;
use tutti_bootinfo::Framebuffer;

/// The font has 8 by 8 pixels, which is hard to read through a BMC, so each is drawn twice as large.
const CELL: u32 = 16;

pub struct Screen {
    framebuffer: Framebuffer,
    drawn: u32,
}

impl Screen {
    /// # Safety
    /// The framebuffer must be identity mapped.
    pub unsafe fn new(framebuffer: Framebuffer) -> Self {
        Self { framebuffer, drawn: 0 }
    }
}

impl fmt::Write for Screen {
    fn write_char(&mut self, character: char) -> fmt::Result {
        let Framebuffer { address, width, height, pitch, bytes_per_pixel } = self.framebuffer;
        let columns = width / CELL;
        if self.drawn >= columns * (height / CELL) {
            return Err(fmt::Error);
        }
        let (left, top) = (self.drawn % columns * CELL, self.drawn / columns * CELL);
        let glyph = BASIC_LEGACY.get(character as usize).unwrap_or(&BASIC_LEGACY[usize::from(b'?')]);
        for y in 0..CELL {
            let row = address + u64::from(top + y) * u64::from(pitch) + u64::from(left * bytes_per_pixel);
            for byte in 0..CELL * bytes_per_pixel {
                let lit = glyph[y as usize / 2] >> (byte / bytes_per_pixel / 2) & 1;
                // SAFETY: the cell lies inside the framebuffer, which `new`'s caller says is mapped.
                unsafe { ((row + u64::from(byte)) as *mut u8).write_volatile(lit * u8::MAX) };
            }
        }
        self.drawn += 1;
        Ok(())
    }

    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|character| self.write_char(character))
    }
}
