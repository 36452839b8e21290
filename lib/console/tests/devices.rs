//! The screen and the UART, with ordinary memory in the place of the devices.

use tutti_bootinfo::{Framebuffer, Uart};
use tutti_console::{Port, Screen};

const UNTOUCHED: u8 = 7;
const PITCH: usize = 100;

#[repr(align(4))]
struct Video([[u8; PITCH]; 50]);

/// The characters on a screen of two columns and three lines, as ` `, `_` or `#` for any other.
fn shown(text: &str, bytes_per_pixel: usize) -> [String; 3] {
    let mut video = Video([[UNTOUCHED; PITCH]; 50]);
    let address = video.0.as_mut_ptr() as u64;
    let size = Framebuffer {
        address,
        width: 20,
        height: 50,
        pitch: PITCH as u32,
        bytes_per_pixel: bytes_per_pixel as u32,
    };
    // SAFETY: the framebuffer lies in `video`.
    unsafe { Screen::new(size) }.unwrap().write(text.as_bytes());
    let cell = 8 * bytes_per_pixel;
    assert!(video.0.iter().all(|row| row[2 * cell..].iter().all(|&byte| byte == UNTOUCHED)));
    assert_eq!(video.0[48..], [[UNTOUCHED; PITCH]; 2]);
    let read = |line: usize, column: usize| {
        let all = |y: usize, shade| {
            video.0[16 * line + y][column * cell..][..cell].iter().all(|&byte| byte == shade)
        };
        match ((0..14).all(|y| all(y, 0)), all(15, 0xff)) {
            (true, false) => ' ',
            (true, true) => '_',
            _ => '#',
        }
    };
    [0, 1, 2].map(|line| [read(line, 0), read(line, 1)].iter().collect())
}

#[test]
fn text_wraps_and_starts_again_at_the_top() {
    for bytes_per_pixel in 2..=4 {
        assert_eq!(shown("_é_", bytes_per_pixel), ["_#", "_ ", "  "]);
        assert_eq!(shown("ab\r\ncd\n_a\n _", bytes_per_pixel), [" _", "  ", "_#"]);
    }
}

#[test]
fn a_uart_in_memory_is_reached_at_its_own_spacing() {
    const IDLE: u32 = 0x60;
    // An idle UART, and one that never has room, which must not be waited for without end.
    for status in [IDLE, 0] {
        let mut registers = [0, 9, 0, 0, 0, status, 0, 0];
        let uart = Uart { address: registers.as_mut_ptr() as u64, baud: 115_200, mmio_width: 4 };
        // SAFETY: the registers outlive the port.
        unsafe { Port::open(uart) }.write(&[b'x'; 100_000]);
        assert_eq!(registers, [b'x'.into(), 0, 1, 3, 3, status, 0, 0]);
    }
}
