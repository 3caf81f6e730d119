//! What the benchmark runs of itself on a host of its LAN: `peers --role NAME ARGUMENT...`. They use
//! that LAN's addresses, and fail anywhere else.

use std::collections::VecDeque;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::lease::Terms;
use fuzzycast_common::net::{DatagramBatch, Interface, Transmitter};
use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::{Clock, Moment};
use fuzzycast_common::wire::DataHeader;
use fuzzycast_tests::{Process, Stage};

pub(crate) const FLAG: &str = "--role";
/// How many viewers come each second, and how long each stays.
pub(crate) const ARRIVALS: u32 = 50;
pub(crate) const STAY: Duration = Duration::from_secs(100);

pub(crate) fn start(stage: &Stage, host: usize, args: &str) -> Process {
    Process::spawn(stage.command(host, std::env::current_exe().unwrap(), &format!("{FLAG} {args}")))
}

pub(crate) fn play(args: &[String]) {
    match args {
        [role, packets] if role == "loop" => send_for_ever(packets.parse().unwrap()),
        [role, port, titles @ ..] if role == "leases" => hold_leases(port, titles),
        _ => panic!("there is no role {args:?}"),
    }
}

/// The kernel's limit: the same bytes again and again, so many packets a call, with no pacing.
fn send_for_ever(packets: usize) {
    let interface = Interface::select(Some("10.88.0.1")).unwrap().remove(0);
    let size = DataHeader::BYTES + PacketSize::FULL.get();
    let mut transmitter = Transmitter::open(&interface, 9000, 1, size).unwrap();
    let train = DatagramBatch { group: [239, 193, 1, 1].into(), bytes: &vec![1; size * packets] };
    loop {
        if let Err(error) = transmitter.send(&[train]) {
            assert!(error.is_queue_full(), "{error:?}");
        }
    }
}

/// Viewers who take leases and renew them as real ones do, and receive nothing.
fn hold_leases(port: &str, titles: &[String]) {
    const RENEW: Duration = Duration::from_millis(4500);
    const LEAD: Duration = Duration::from_secs(2);
    const THREADS: u32 = 4;
    Interface::select(Some("10.88.0.2")).unwrap();
    let clock = Clock::start();
    let viewers = |first: u32| {
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        let comes = |viewer: u32| Moment::ZERO + Duration::from_secs(1) * viewer / ARRIVALS;
        let (mut newcomer, mut renewals) = (first, VecDeque::new());
        loop {
            let (due, viewer) = renewals
                .front()
                .is_some_and(|(due, _)| *due < comes(newcomer))
                .then(|| renewals.pop_front())
                .flatten()
                .unwrap_or_else(|| {
                    newcomer += THREADS;
                    (comes(newcomer - THREADS), newcomer - THREADS)
                });
            sleep(due - clock.now());
            let title = &titles[fastrand::Rng::with_seed(viewer.into()).usize(..titles.len())];
            let url = format!("http://10.88.0.1:{port}/v1/leases/{title}/{viewer:016x}");
            let played = clock.now() - comes(viewer);
            if played >= STAY {
                agent.delete(url).call().unwrap();
                continue;
            }
            let (position_ms, due_in_ms) = (played.as_millis() as u32, LEAD.as_millis() as i32);
            let terms = serde_json::to_vec(&Terms { position_ms, due_in_ms, ..Terms::default() });
            agent.put(url).send(terms.unwrap()).unwrap().body_mut().read_to_vec().unwrap();
            renewals.push_back((due + RENEW, viewer));
        }
    };
    std::thread::scope(|scope| {
        (0..THREADS).for_each(|first| _ = scope.spawn(move || viewers(first)))
    });
}
