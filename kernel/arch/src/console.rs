//! The kernel's log and the programs' output.

use crate::boot_info::boot;
use crate::calls;
use crate::clock::{self, SECOND};
use crate::{tables, tsc, window};
use arrayvec::ArrayString;
use core::fmt::{self, Display, Write};
use spin::Once;
use tutti_base::{SpinGuard, SpinLock};
use tutti_bootinfo::{Framebuffer, SerialPort};
use tutti_console::{Port, Screen};
use tutti_paging::Flags;

pub(crate) struct Console {
    port: Option<Port>,
    screen: Option<Screen>,
    /// A program has left a line unfinished.
    mid_line: bool,
}

/// Its waiters serve no requests, because the heap may log while the core's part of it is borrowed.
static CONSOLE: SpinLock<Console> = SpinLock::new(Console { port: None, screen: None, mid_line: false });
static SERIAL: Once<SerialPort> = Once::new();
static FRAMEBUFFER: Once<Framebuffer> = Once::new();
/// A line that could not wait for the console, until the next line is printed.
static HELD_BACK: SpinLock<ArrayString<128>> = SpinLock::new(ArrayString::new_const());

/// Takes over the loader's serial port and screen, and starts the log.
pub(crate) fn open() {
    let boot = boot();
    let mut serial = boot.serial;
    if serial.uart.mmio_width != 0 {
        // Eight registers, up to eight bytes apart.
        let registers = window::map(serial.uart.address, 64, Flags::UNCACHED).expect("the window is empty");
        serial.uart.address = registers.keep();
    }
    SERIAL.call_once(|| serial);
    if let Some(framebuffer) = boot.info.framebuffer().and_then(tables::map_framebuffer) {
        FRAMEBUFFER.call_once(|| framebuffer);
    }
    *CONSOLE.lock() = Console { mid_line: false, ..Console::spare_with_screen() };
    log::set_logger(&Logger).expect("there is no other logger");
    log::set_max_level(boot.command_line.log);
}

impl Console {
    /// A second way to the serial port, for when the lock's holder will never let go.
    pub fn spare() -> Self {
        // SAFETY: the loader set the port up, and `open` mapped it. Two writers can only mix their bytes.
        let port = SERIAL.get().map(|&serial| unsafe { Port::attach_serial(serial) });
        Self { port, screen: None, mid_line: true }
    }

    /// The same with the screen, which starts afresh.
    pub fn spare_with_screen() -> Self {
        // SAFETY: `open` mapped all of it. Two writers can only mix their pixels.
        let screen = FRAMEBUFFER.get().and_then(|&framebuffer| unsafe { Screen::new(framebuffer) });
        Self { screen, ..Self::spare() }
    }

    /// Takes the console unless it stays busy for seconds.
    pub fn seize() -> Option<SpinGuard<'static, Self>> {
        let began = tsc::ticks();
        loop {
            let guard = CONSOLE.try_lock();
            if guard.is_some() || tsc::ticks() - began > 4 * SECOND {
                return guard;
            }
        }
    }

    fn put(&mut self, bytes: &[u8]) {
        if let Some(port) = &mut self.port {
            for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
                match piece.strip_suffix(b"\n") {
                    Some(text) => {
                        port.write(text);
                        port.write(b"\r\n");
                    }
                    None => port.write(piece),
                }
            }
        }
        if let Some(screen) = &mut self.screen {
            screen.write(bytes);
        }
        self.mid_line = bytes.last().map_or(self.mid_line, |&last| last != b'\n');
    }

    /// Prints `text` on a line of its own.
    pub fn line(&mut self, text: impl Display) {
        let _ = writeln!(self, "{}{text}", if self.mid_line { "\n" } else { "" });
    }

    /// Waits until the serial port has sent everything.
    pub fn drain(&mut self) {
        if let Some(port) = &mut self.port {
            port.drain();
        }
    }
}

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.put(text.as_bytes());
        Ok(())
    }
}

/// Prints a line whatever `log=` says.
pub fn line(text: impl Display) {
    let mut console = CONSOLE.lock();
    console.line(text);
    print_held_back(&mut console);
}

/// Prints a short line from a handler that may have stopped the console's holder. If the console is busy, the
/// line comes after the next one, and any more until then are dropped.
pub fn line_without_waiting(text: impl Display) {
    if let Some(mut console) = CONSOLE.try_lock() {
        console.line(text);
    } else if let Some(mut held_back) = HELD_BACK.try_lock()
        && held_back.is_empty()
    {
        let _ = write!(held_back, "{text}");
    }
}

fn print_held_back(console: &mut Console) {
    let text = core::mem::take(&mut *HELD_BACK.lock());
    if !text.is_empty() {
        console.line(text);
    }
}

pub(crate) fn drain() {
    let mut console = CONSOLE.lock();
    print_held_back(&mut console);
    console.drain();
}

/// Prints a line in the log's format whatever `log=` says.
pub fn log_line(level: log::Level, text: impl Display) {
    let now = clock::now();
    line(format_args!("[{:3}.{:06}] {level:5} {text}", now / SECOND, now % SECOND / 1000));
}

/// Prints a program's output. The caller keeps other programs out meanwhile, with a lock that serves calls.
pub(crate) fn program_output(bytes: &[u8]) {
    let mut console = CONSOLE.lock();
    // A serial port takes a millisecond for this much, and other cores may be waiting for this one.
    for chunk in bytes.chunks(16) {
        console.put(chunk);
        calls::serve();
    }
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        // slabmalloc traces each call, from inside the heap.
        if record.target().starts_with("tutti") || record.level() <= log::Level::Warn {
            log_line(record.level(), record.args());
        }
    }

    fn flush(&self) {}
}
