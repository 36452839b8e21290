//! `make -j` has gcc compile small files, and link them into a program.

use crate::commands::{alone, check, command};
use crate::window::Window;
use std::{fs, io};

const FILES: usize = 8;
const MAKEFILE: &str = "sum: $(patsubst %.c,%.o,$(wildcard *.c))\n\tgcc -o $@ $^\n%.o: %.c\n\tgcc -c $<\n";

pub fn run(window: &Window) -> io::Result<()> {
    write_sources("warm-up", 1)?;
    make("warm-up")?;
    write_sources("counted", FILES)?;
    window.count(FILES, || make("counted"))?;
    check(&alone(command("counted/sum"))?, &format!("{}\n", FILES * (FILES - 1) / 2))
}

/// Each file but the first adds its number to a sum, which the first prints.
fn write_sources(folder: &str, files: usize) -> io::Result<()> {
    fs::create_dir(folder)?;
    fs::write(format!("{folder}/Makefile"), MAKEFILE)?;
    (0..files).try_for_each(|number| {
        let code = match number {
            0 => r#"int sum; int main(void) { printf("%d\n", sum); }"#.into(),
            _ => format!(
                "extern int sum; __attribute__((constructor)) static void add(void) {{ sum += {number}; }}"
            ),
        };
        // lib/runner/bench/apps/files.py brings this header along.
        fs::write(format!("{folder}/{number}.c"), format!("#include <stdio.h>\n{code}\n"))
    })
}

fn make(folder: &str) -> io::Result<()> {
    let mut make = command(&format!("make --silent --jobs={FILES} --directory={folder}"));
    make.env("TMPDIR", std::env::current_dir()?);
    alone(make).map(drop)
}
