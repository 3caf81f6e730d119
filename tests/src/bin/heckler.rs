//! Bad input for receivers on a test's own LAN: `heckler PORT`, run on its host 2.
//!
//! It hears a sender on host 0 that has `--groups 239.193.1.0/28`. For each packet, it sends that
//! group garbage and damaged, repeated and old copies, from its own address and from the sender's.
//! Anywhere but on that LAN, it has no interface to use and fails at once.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::{io, thread};

use socket2::{Domain, Socket, Type};

const OWN: Ipv4Addr = Ipv4Addr::new(10, 88, 0, 3);
const SENDER: Ipv4Addr = Ipv4Addr::new(10, 88, 0, 1);
const ANNOUNCEMENTS: Ipv4Addr = Ipv4Addr::new(239, 192, 70, 67);
/// How many of a group's first packets are replayed for ever.
const KEPT: usize = 8;

fn main() -> io::Result<()> {
    let port = std::env::args().nth(1).and_then(|port| port.parse().ok()).expect("give a port");
    let groups = (0..16).map(|n| Ipv4Addr::new(239, 193, 1, n)).chain([ANNOUNCEMENTS]);
    let mut threads = Vec::new();
    for group in groups {
        let address = SocketAddr::from((group, port));
        let (ear, mouths) = (UdpSocket::bind(address)?, [mouth(OWN)?, mouth(SENDER)?]);
        ear.join_multicast_v4(&group, &OWN)?;
        threads.push(thread::spawn(move || heckle(address, &ear, &mouths)));
    }
    eprintln!("heckling on port {port}");
    threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))
}

/// A socket whose packets leave this host's interface, and claim to come from `source`.
fn mouth(source: Ipv4Addr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_multicast_if_v4(&OWN)?;
    socket.set_multicast_loop_v4(false)?;
    #[cfg(target_os = "linux")]
    socket.set_ip_transparent_v4(true)?;
    socket.bind(&SocketAddr::from((source, 0)).into())?;
    Ok(socket.into())
}

fn heckle(group: SocketAddr, ear: &UdpSocket, mouths: &[UdpSocket; 2]) -> io::Result<()> {
    let (mut rng, mut buffer, mut kept) = (fastrand::Rng::with_seed(1), [0; 1500], Vec::new());
    loop {
        let len = ear.recv(&mut buffer)?;
        let real = &buffer[..len];
        let is_page = group.ip() == ANNOUNCEMENTS;
        if kept.len() < KEPT {
            kept.push(real.to_vec());
            if is_page && kept.len() == KEPT {
                eprintln!("kept {KEPT} announcements");
            }
        }
        let mut altered = real.to_vec();
        altered[rng.usize(..len)] ^= 1 << rng.u8(..8);
        let garbage = fuzzycast_tests::noise(rng.usize(..1400), rng.u64(..));
        let old = &kept[rng.usize(..kept.len())];
        for datagram in [&altered, &real[..rng.usize(..len)], &garbage, real, old] {
            mouths[rng.usize(..2)].send_to(datagram, group)?;
        }
        // Old announcements come so often that a new viewer hears one before any real one.
        for _ in 0..if is_page { 20 } else { 0 } {
            thread::sleep(std::time::Duration::from_millis(10));
            mouths[1].send_to(old, group)?;
        }
    }
}
