//! The UEFI front end: one EFI file with the boot archive in a section of its own.
#![no_std]
#![no_main]

mod services;

use services::Services;
use tutti_bootinfo::Framebuffer;
use tutti_bootloader::Start;
use uefi::boot::{self, OpenProtocolAttributes, OpenProtocolParams, SearchType};
use uefi::proto::console::gop::{GraphicsOutput, PixelFormat};
use uefi::proto::loaded_image::LoadedImage;
use uefi::table::cfg::ConfigTableEntry;
use uefi::{Handle, Status};

#[uefi::entry]
fn main() -> Status {
    // Left on, it would reset the machine five minutes into an error message. Some firmware has none.
    let _ = boot::set_watchdog_timer(0, 0x1_0000, None);
    let start = Start {
        archive: archive().unwrap_or_default(),
        rsdp: rsdp(),
        framebuffer: framebuffer(),
        mapped_below: u64::MAX,
    };
    // SAFETY: UEFI starts a program on the boot core in ring 0, with all that it describes identity mapped.
    unsafe { tutti_bootloader::boot(&mut Services::default(), &start) }
}

fn archive() -> Option<&'static [u8]> {
    let (base, bytes) = boot::open_protocol_exclusive::<LoadedImage>(boot::image_handle()).ok()?.info();
    // SAFETY: that is this program, which stays loaded; only its headers and the archive are read.
    tutti_bootloader::embedded_archive(unsafe { core::slice::from_raw_parts(base.cast(), bytes as usize) })
}

fn rsdp<const BYTES: usize>() -> Option<[u8; BYTES]> {
    let find = |guid| {
        uefi::system::with_config_table(|tables| tables.iter().find(|t| t.guid == guid).map(|t| t.address))
    };
    let address = find(ConfigTableEntry::ACPI2_GUID).or_else(|| find(ConfigTableEntry::ACPI_GUID))?;
    // SAFETY: the firmware put a root pointer there, in memory that goes on past a short one's end.
    (!address.is_null()).then(|| unsafe { address.cast::<[u8; BYTES]>().read() })
}

/// Tries every screen: the first is often the firmware's virtual one, which has no memory of its own.
fn framebuffer() -> Option<Framebuffer> {
    let screens = boot::locate_handle_buffer(SearchType::from_proto::<GraphicsOutput>()).ok()?;
    screens.iter().find_map(|&screen| framebuffer_of(screen))
}

fn framebuffer_of(handle: Handle) -> Option<Framebuffer> {
    let parameters = OpenProtocolParams { handle, agent: boot::image_handle(), controller: None };
    // SAFETY: nothing removes the screen within this function. Opening it exclusively would disconnect
    // the firmware's text console.
    let opened =
        unsafe { boot::open_protocol::<GraphicsOutput>(parameters, OpenProtocolAttributes::GetProtocol) };
    let mut screen = opened.ok()?;
    let mode = screen.current_mode_info();
    let bytes_per_pixel = match (mode.pixel_format(), mode.pixel_bitmask()) {
        (PixelFormat::BltOnly, _) => return None,
        (_, Some(mask)) => {
            (32 - (mask.red | mask.green | mask.blue | mask.reserved).leading_zeros()).div_ceil(8)
        }
        (_, None) => 4,
    };
    let (width, height) = mode.resolution();
    let framebuffer = Framebuffer {
        address: screen.frame_buffer().as_mut_ptr() as u64,
        width: width as u32,
        height: height as u32,
        pitch: mode.stride() as u32 * bytes_per_pixel,
        bytes_per_pixel,
    };
    (framebuffer.address != 0 && bytes_per_pixel >= 2).then_some(framebuffer)
}

#[panic_handler]
fn panic(panic: &core::panic::PanicInfo<'_>) -> ! {
    tutti_bootloader::panicked(panic)
}
