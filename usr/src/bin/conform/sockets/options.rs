//! Options, timeouts and the interfaces.

use super::*;
use std::ffi::CStr;
use std::time::{Duration, Instant};

pub const CASES: &[Case] = cases![values, errors, inheritance, timeouts, interfaces, published_sizes];

fn values() {
    let tcp = socket(AF_INET, SOCK_STREAM);
    for (name, value) in [(SO_TYPE, SOCK_STREAM), (SO_DOMAIN, AF_INET), (SO_PROTOCOL, 6), (SO_ACCEPTCONN, 0)]
    {
        expect!(tcp.option(SOL_SOCKET, name), Ok(vec![value]));
    }
    expect!(tcp.option(IPPROTO_TCP, TCP_MAXSEG), Ok(vec![536]));
    let changes: [(_, _, &[i32], &[i32]); _] = [
        (SOL_SOCKET, SO_KEEPALIVE, &[5], &[1]),
        (SOL_SOCKET, SO_RCVBUF, &[10_000], &[20_000]),
        (SOL_SOCKET, SO_SNDBUF, &[1], &[4608]),
        (SOL_SOCKET, SO_LINGER, &[2, 7], &[1, 7]),
        (SOL_SOCKET, SO_RCVTIMEO, &[3, 0, 500_000, 0], &[3, 0, 500_000, 0]),
        (IPPROTO_TCP, TCP_NODELAY, &[1], &[1]),
        (IPPROTO_TCP, TCP_KEEPIDLE, &[300], &[300]),
        (IPPROTO_IP, IP_TTL, &[9], &[9]),
    ];
    for (level, name, given, kept) in changes {
        expect!((tcp.set_option(level, name, given), tcp.option(level, name)), (Ok(0), Ok(kept.to_vec())));
    }
}

fn errors() {
    let (tcp, local) = (socket(AF_INET, SOCK_STREAM), socket(AF_UNIX, SOCK_STREAM));
    expect!((tcp.option(SOL_SOCKET, -1), tcp.option(500, 1)), (Err(ENOPROTOOPT), Err(EOPNOTSUPP)));
    expect!(tcp.set_option(SOL_SOCKET, SO_TYPE, &[1]), Err(ENOPROTOOPT));
    expect!(tcp.set_option(SOL_SOCKET, SO_REUSEADDR, &[]), Err(EINVAL));
    expect!(tcp.set_option(IPPROTO_TCP, TCP_KEEPCNT, &[0]), Err(EINVAL));
    expect!(tcp.set_option(SOL_SOCKET, SO_SNDTIMEO, &[0, 0, 1_000_000, 0]), Err(EDOM));
    expect!(call!(SYS_setsockopt, tcp.0, SOL_SOCKET, SO_REUSEADDR, 0, 4), Err(EFAULT));
    expect!(local.set_option(IPPROTO_TCP, TCP_NODELAY, &[1]), Err(EOPNOTSUPP));
    if tutti_usr::machine::is_tutti() {
        for name in [TCP_DEFER_ACCEPT, TCP_MAXSEG, TCP_NOTSENT_LOWAT, TCP_FASTOPEN] {
            expect!(tcp.set_option(IPPROTO_TCP, name, &[1000]), Err(ENOPROTOOPT));
        }
        expect!(tcp.send(b"x", MSG_FASTOPEN), Err(EOPNOTSUPP));
    }
}

fn inheritance() {
    let (listener, name) = server(SOCK_STREAM, "127.0.0.1", 1);
    expect!(listener.set_option(IPPROTO_TCP, TCP_NODELAY, &[1]), Ok(0));
    let _client = Socket::connected(SOCK_STREAM, &name);
    expect!(listener.accept().unwrap().option(IPPROTO_TCP, TCP_NODELAY), Ok(vec![1]));
}

fn timeouts() {
    let ([near, far], (listener, _)) = (tcp_pair(), server(SOCK_STREAM, "127.0.0.1", 1));
    for socket in [&far, &listener] {
        expect!(socket.set_option(SOL_SOCKET, SO_RCVTIMEO, &[0, 0, 20_000, 0]), Ok(0));
    }
    let start = Instant::now();
    expect!((listener.accept(), call!(SYS_read, far.0, &mut 0u8, 1)), (Err(EAGAIN), Err(EAGAIN)));
    expect!(
        (near.send(b"part", 0), far.events(POLLIN), far.receive(9, MSG_WAITALL)),
        (Ok(4), POLLIN | POLLOUT, text("part"))
    );
    check!(start.elapsed() >= Duration::from_millis(45));
}

fn interfaces() {
    let (any, mut request) = (socket(AF_INET, SOCK_DGRAM), [0u8; 40]);
    request[..2].copy_from_slice(b"lo");
    expect!((call!(SYS_ioctl, any.0, SIOCGIFINDEX, &mut request), request[16]), (Ok(0), 1));
    expect!(
        (call!(SYS_ioctl, any.0, SIOCGIFADDR, &mut request), &request[16..32]),
        (Ok(0), &inet("127.0.0.1:0")[..])
    );
    expect!((call!(SYS_ioctl, any.0, SIOCGIFFLAGS, &mut request), request[16]), (Ok(0), 0x49));
    request[2] = b'w';
    expect!(call!(SYS_ioctl, any.0, SIOCGIFINDEX, &mut request), Err(ENODEV));

    // SAFETY: the C library gives lists that end as these loops expect, and they are freed after the last use.
    unsafe {
        let names = if_nameindex();
        expect!(((*names).if_index, CStr::from_ptr((*names).if_name)), (1, c"lo"));
        if_freenameindex(names);
        let mut list = std::ptr::null_mut();
        expect!(getifaddrs(&mut list), 0);
        let mut entries = std::iter::successors(list.as_ref(), |entry| entry.ifa_next.as_ref());
        let is_home =
            |entry: &ifaddrs| entry.ifa_addr.cast::<[u8; 8]>().as_ref() == Some(&[2, 0, 0, 0, 127, 0, 0, 1]);
        expect!(
            entries.find(|entry| is_home(entry)).map(|entry| CStr::from_ptr(entry.ifa_name)),
            Some(c"lo")
        );
        freeifaddrs(list);
    }
}

fn published_sizes() {
    let setting = |name: &str| std::fs::read_to_string(format!("/proc/sys/net/{name}")).unwrap();
    let numbers =
        |name| setting(name).split_whitespace().map(|word| word.parse().unwrap()).collect::<Vec<i32>>();
    expect!(socket(AF_INET, SOCK_DGRAM).option(SOL_SOCKET, SO_RCVBUF), Ok(numbers("core/rmem_default")));
    let port = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().into();
    check!(
        matches!(numbers("ipv4/ip_local_port_range")[..], [first, last] if (first..=last).contains(&port))
    );
}
