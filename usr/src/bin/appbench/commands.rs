//! Runs programs, and checks what they say.

use std::io;
use std::process::{Child, Command, Stdio};

/// A command from words with spaces between them.
pub fn command(words: &str) -> Command {
    let mut words = words.split(' ');
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words);
    command
}

pub fn start(command: &mut Command) -> io::Result<Child> {
    let started = command.spawn();
    started
        .map_err(|error| io::Error::other(format!("cannot run {}: {error}", command.get_program().display())))
}

/// Runs the commands at the same time, and gives what each printed. All must succeed.
pub fn together(commands: impl IntoIterator<Item = Command>) -> io::Result<Vec<String>> {
    let started = |mut command: Command| Ok((start(command.stdout(Stdio::piped()))?, command));
    let children: Vec<_> = commands.into_iter().map(started).collect::<io::Result<_>>()?;
    let finished = |(child, command): (Child, Command)| match child.wait_with_output()? {
        output if output.status.success() => Ok(String::from_utf8_lossy(&output.stdout).into_owned()),
        output => Err(io::Error::other(format!("{}: {}", command.get_program().display(), output.status))),
    };
    children.into_iter().map(finished).collect()
}

pub fn alone(command: Command) -> io::Result<String> {
    Ok(together([command])?.concat())
}

pub fn check(answer: &str, right: &str) -> io::Result<()> {
    if answer == right {
        Ok(())
    } else {
        Err(io::Error::other(format!("the answer is {answer:?}, not {right:?}")))
    }
}
