//! Sends forged packets to the receivers on a test's own LAN: `forger PORT`, run on host 2 of that LAN.
//!
//! It joins the groups of a sender on host 0 that has `--groups 239.193.1.0/28`. For each packet that it receives, it
//! sends the group garbage and damaged, repeated and old copies, from its own address and from the sender's.
//! On any other network no interface has its address, so it fails at once.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;
use std::{io, thread};

use socket2::{Domain, Socket, Type};

const OWN_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 88, 0, 3);
const SENDER_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 88, 0, 1);
const ANNOUNCEMENT_GROUP: Ipv4Addr = Ipv4Addr::new(239, 192, 70, 67);
/// How many of each group's first packets are recorded, to be replayed for ever.
const RECORDED_PACKETS: usize = 8;

fn main() -> io::Result<()> {
    let port = std::env::args().nth(1).and_then(|port| port.parse().ok()).expect("give a port");
    let groups = (0..16).map(|n| Ipv4Addr::new(239, 193, 1, n)).chain([ANNOUNCEMENT_GROUP]);
    let mut threads = Vec::new();
    for group in groups {
        let address = SocketAddr::from((group, port));
        let input = UdpSocket::bind(address)?;
        let outputs = [send_socket(OWN_ADDRESS)?, send_socket(SENDER_ADDRESS)?];
        input.join_multicast_v4(&group, &OWN_ADDRESS)?;
        threads.push(thread::spawn(move || forge(address, &input, &outputs)));
    }
    eprintln!("forging on port {port}");
    threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))
}

/// A socket whose packets leave this host's interface, and claim to come from `source`.
fn send_socket(source: Ipv4Addr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_multicast_if_v4(&OWN_ADDRESS)?;
    socket.set_multicast_loop_v4(false)?;
    #[cfg(target_os = "linux")]
    socket.set_ip_transparent_v4(true)?;
    socket.bind(&SocketAddr::from((source, 0)).into())?;
    Ok(socket.into())
}

/// Answers each packet on `group` with forgeries. `outputs[0]` has this host's address, and `outputs[1]` the sender's.
fn forge(group: SocketAddr, input: &UdpSocket, outputs: &[UdpSocket; 2]) -> io::Result<()> {
    let is_announcement = group.ip() == ANNOUNCEMENT_GROUP;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut buffer = [0; 1500];
    let mut recorded = Vec::new();
    loop {
        let len = input.recv(&mut buffer)?;
        let real = &buffer[..len];
        if recorded.len() < RECORDED_PACKETS {
            recorded.push(real.to_vec());
            if is_announcement && recorded.len() == RECORDED_PACKETS {
                eprintln!("recorded {RECORDED_PACKETS} announcements");
            }
        }
        let mut altered = real.to_vec();
        altered[rng.usize(..len)] ^= 1 << rng.u8(..8);
        let garbage = fuzzycast_tests::noise(rng.usize(..1400), rng.u64(..));
        let old = &recorded[rng.usize(..recorded.len())];
        for datagram in [&altered, &real[..rng.usize(..len)], &garbage, real, old] {
            outputs[rng.usize(..2)].send_to(datagram, group)?;
        }
        if is_announcement {
            // Replay an old announcement so often that a new viewer receives it before any current one.
            for _ in 0..20 {
                thread::sleep(Duration::from_millis(10));
                outputs[1].send_to(old, group)?;
            }
        }
    }
}
