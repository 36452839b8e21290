//! Several `sqlite3`, each with its own database in one folder. Each transaction makes and removes a journal.

use crate::commands::{check, command, together};
use crate::window::Window;
use std::io;

const DATABASES: usize = 16;
const TRANSACTIONS: usize = 32;

pub fn run(window: &Window) -> io::Result<()> {
    fill("warm-up", 1, 2)?;
    window.count(DATABASES * TRANSACTIONS, || fill("counted", DATABASES, TRANSACTIONS))
}

fn fill(name: &str, databases: usize, rows: usize) -> io::Result<()> {
    let mut script = String::from("create table t(n integer primary key, data blob);");
    script.extend((1..=rows).map(|row| format!("insert into t values({row}, zeroblob(500));")));
    script += "select sum(n), sum(length(data)) from t; pragma integrity_check;";
    let answers = together((0..databases).map(|number| {
        let mut sqlite = command(&format!("sqlite3 -bail {name}-{number}.db"));
        sqlite.arg(&script);
        sqlite
    }))?;
    let right = format!("{}|{}\nok\n", rows * (rows + 1) / 2, 500 * rows);
    answers.iter().try_for_each(|answer| check(answer, &right))
}
