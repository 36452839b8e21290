//! Runs programs one after another, so that one boot serves several: `sequence A ARG... ';' B ARG...`.
//!
//! On Tutti they come from the boot archive, where `run.py --add` puts them. It prints how each ended, and
//! exits with 1 unless all exited with 0.

use tutti_usr::child::{self, End};

fn main() {
    let words = tutti_usr::arguments();
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    let commands: Vec<_> = words.split(|word| *word == ";").collect();
    if commands.iter().any(|command| command.is_empty()) {
        tutti_usr::refuse("usage: sequence PROGRAM [ARG...] [';' PROGRAM [ARG...]]...");
    }
    let mut failed = false;
    for (index, command) in commands.iter().enumerate() {
        let id = child::start(command).unwrap_or_else(|errno| {
            let cause = std::io::Error::from_raw_os_error(errno);
            tutti_usr::refuse(format_args!("cannot start '{}': {cause}", command[0]))
        });
        let end = child::wait(id);
        println!("command {} ended with {end}", index + 1);
        failed |= end != End::Exited(0);
    }
    std::process::exit(failed.into())
}
