//! A server on loopback, and a client's connection to it.

use crate::commands::{check, command, start};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::thread;
use std::time::Duration;

const PAUSE: Duration = Duration::from_millis(10);
const MOST_PAUSES: usize = 6000;

/// It is killed when dropped.
pub struct Server {
    child: Child,
    pub port: u16,
}

impl Server {
    /// Runs `words` with a free port as one more argument, and waits until the server listens.
    pub fn start(words: &str) -> io::Result<Self> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let child = start(command(words).arg(port.to_string()).stdout(Stdio::null()))?;
        let mut server = Self { child, port };
        for _ in 0..MOST_PAUSES {
            thread::sleep(PAUSE);
            if let Some(status) = server.child.try_wait()? {
                return Err(io::Error::other(format!("the server ended with {status}")));
            }
            if server.connect().is_ok() {
                return Ok(server);
            }
        }
        Err(io::Error::other("the server does not listen"))
    }

    pub fn connect(&self) -> io::Result<Connection> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?;
        stream.set_nodelay(true)?;
        Ok(Connection(stream))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

pub struct Connection(TcpStream);

impl Connection {
    /// Sends a request, and checks the reply.
    pub fn ask(&mut self, request: &str, right: &str) -> io::Result<()> {
        self.0.write_all(request.as_bytes())?;
        let (mut reply, mut length) = (vec![0; right.len()], 0);
        // A wrong reply may be shorter, so its end is not waited for.
        while length < reply.len() && right.as_bytes().starts_with(&reply[..length]) {
            match self.0.read(&mut reply[length..])? {
                0 => break,
                more => length += more,
            }
        }
        check(&String::from_utf8_lossy(&reply[..length]), right)
    }
}
