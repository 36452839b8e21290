//! Tells the linker where the binaries that care are to be loaded.

fn main() {
    let script = "src/bin/multiboot2/link.ld";
    let folder = std::env::var("CARGO_MANIFEST_DIR").expect("cargo sets it");
    println!("cargo:rerun-if-changed={script}");
    // GRUB applies no relocations, and has no use for debugging information.
    for argument in [&format!("--script={folder}/{script}"), "--no-pie", "--strip-debug"] {
        println!("cargo:rustc-link-arg-bin=tutti-multiboot2={argument}");
    }
    // It runs in 32-bit mode for a moment, and OVMF honours the default base of 5 GiB where there is RAM.
    println!("cargo:rustc-link-arg-bin=awkward-firmware=/base:0x4000000");
}
