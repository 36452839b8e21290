//! Draws text, for a machine whose serial port nobody is watching.

use core::fmt;
use font8x8::legacy::BASIC_LEGACY;
use tutti_bootinfo::Framebuffer;

/// The font has 8 by 8 pixels, which is hard to read through a BMC, so each row is drawn twice.
const WIDTH: u32 = 8;
const HEIGHT: u32 = 16;

/// White text on black. Reading video memory is very slow, so it does not scroll: after the last line it
/// starts again at the top, with a blank line ahead of the newest.
pub struct Screen {
    framebuffer: Framebuffer,
    column: u32,
    line: u32,
}

impl Screen {
    /// A screen that writes from its top left corner, or `None` if it is too small for two lines.
    ///
    /// # Safety
    /// The whole framebuffer must be mapped at its `address`.
    pub unsafe fn new(framebuffer: Framebuffer) -> Option<Self> {
        let usable = framebuffer.width >= WIDTH && framebuffer.height >= 2 * HEIGHT;
        let screen = usable.then_some(Self { framebuffer, column: 0, line: 0 })?;
        (0..2).for_each(|line| screen.blank(line));
        Some(screen)
    }

    /// Draws ASCII text; any other character shows as `?`.
    pub fn write(&mut self, text: &[u8]) {
        for &byte in text {
            match byte {
                b'\n' => self.next_line(),
                // The latter continue a UTF-8 character.
                b'\r' | 0x80..0xc0 => {}
                _ => {
                    if self.column == self.framebuffer.width / WIDTH {
                        self.next_line();
                    }
                    self.draw(self.line, self.column, if byte.is_ascii() { byte } else { b'?' });
                    self.column += 1;
                }
            }
        }
    }

    fn next_line(&mut self) {
        let lines = self.framebuffer.height / HEIGHT;
        (self.column, self.line) = (0, (self.line + 1) % lines);
        self.blank((self.line + 1) % lines);
    }

    fn blank(&self, line: u32) {
        (0..self.framebuffer.width / WIDTH).for_each(|column| self.draw(line, column, b' '));
    }

    fn draw(&self, line: u32, column: u32, character: u8) {
        let Framebuffer { address, pitch, bytes_per_pixel, .. } = self.framebuffer;
        for y in 0..HEIGHT {
            let row = address + u64::from(line * HEIGHT + y) * u64::from(pitch);
            let bits = BASIC_LEGACY[usize::from(character)][y as usize / 2];
            for x in 0..WIDTH {
                let pixel = (row + u64::from((column * WIDTH + x) * bytes_per_pixel)) as *mut u8;
                let shade = (bits >> x & 1) * u8::MAX;
                // SAFETY: the cell lies inside the framebuffer, which `new`'s caller says is mapped.
                unsafe {
                    // Each store to video memory may be a bus transaction, so the usual pixel takes one.
                    if bytes_per_pixel == 4 && pixel.cast::<u32>().is_aligned() {
                        pixel.cast::<u32>().write_volatile(u32::from_ne_bytes([shade; 4]));
                    } else {
                        (0..bytes_per_pixel as usize).for_each(|byte| pixel.add(byte).write_volatile(shade));
                    }
                }
            }
        }
    }
}

impl fmt::Write for Screen {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.write(text.as_bytes());
        Ok(())
    }
}
