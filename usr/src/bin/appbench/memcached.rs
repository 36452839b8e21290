//! One memcached, and a thread of ours for each connection, which checks every reply.

use crate::server::Server;
use crate::window::Window;
use std::{io, thread};

const CLIENTS: usize = 16;
/// Each client stores this many values, and reads each back.
const KEYS: usize = 64;
const WARM_UP: usize = 4;

pub fn run(window: &Window) -> io::Result<()> {
    let server = Server::start("memcached --user root --threads 8 --listen 127.0.0.1 --port")?;
    load(&server, WARM_UP)?;
    window.count(2 * CLIENTS * KEYS, || load(&server, KEYS))
}

fn load(server: &Server, keys: usize) -> io::Result<()> {
    thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|id| scope.spawn(move || client(server, id, keys))).collect();
        clients.into_iter().try_for_each(|client| client.join().expect("a client does not panic"))
    })
}

fn client(server: &Server, id: usize, keys: usize) -> io::Result<()> {
    let mut connection = server.connect()?;
    for key in (0..keys).map(|number| format!("{id}-{number}")) {
        let value = format!("{key:.<100}");
        connection.ask(&format!("set {key} 0 0 100\r\n{value}\r\n"), "STORED\r\n")?;
        connection.ask(&format!("get {key}\r\n"), &format!("VALUE {key} 0 100\r\n{value}\r\nEND\r\n"))?;
    }
    Ok(())
}
