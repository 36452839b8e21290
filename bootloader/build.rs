//! Links the Multiboot2 front end at a fixed address, since GRUB applies no relocations.

fn main() {
    let script = "src/bin/multiboot2/link.ld";
    let folder = std::env::var("CARGO_MANIFEST_DIR").expect("cargo sets it");
    println!("cargo:rerun-if-changed={script}");
    // GRUB reads the whole file over the BIOS's slow disk calls, so the debugging information goes.
    for argument in [&format!("--script={folder}/{script}"), "--no-pie", "--strip-debug"] {
        println!("cargo:rustc-link-arg-bin=tutti-multiboot2={argument}");
    }
}
