//! Redis has one thread, so there are several servers, each with a `redis-benchmark` of its own.

use crate::commands::{command, together};
use crate::server::Server;
use crate::window::Window;
use std::io;

const SERVERS: usize = 4;
const CONNECTIONS: usize = 8;
const TESTS: [&str; 3] = ["set", "get", "incr"];
/// Of each test, for each server.
const REQUESTS: usize = 500;
const WARM_UP: usize = 2 * CONNECTIONS;

pub fn run(window: &Window) -> io::Result<()> {
    let start = |_| Server::start("redis-server --bind 127.0.0.1 --port");
    let servers: Vec<_> = (0..SERVERS).map(start).collect::<io::Result<_>>()?;
    load(&servers, WARM_UP)?;
    window.count(SERVERS * TESTS.len() * REQUESTS, || load(&servers, REQUESTS))?;
    for server in &servers {
        let mut connection = server.connect()?;
        connection.ask("INCRBY counter:__rand_int__ 0\r\n", &format!(":{}\r\n", WARM_UP + REQUESTS))?;
        connection.ask("STRLEN key:__rand_int__\r\n", ":100\r\n")?;
    }
    Ok(())
}

fn load(servers: &[Server], requests: usize) -> io::Result<()> {
    let words = format!("redis-benchmark --csv -d 100 -t {} -c {CONNECTIONS} -n {requests}", TESTS.join(","));
    together(servers.iter().map(|server| command(&format!("{words} -p {}", server.port)))).map(drop)
}
