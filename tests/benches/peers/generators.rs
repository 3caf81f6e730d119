//! Load generators. The benchmark runs one by starting a copy of itself on a host of its LAN, as
//! `peers --role NAME ARGUMENT...`. They use that LAN's addresses, and fail on any other network.

use std::collections::VecDeque;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::lease::Terms;
use fuzzycast_common::net::{DatagramBatch, Interface, Transmitter};
use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::{Clock, Moment};
use fuzzycast_common::wire::DataHeader;
use fuzzycast_tests::{Process, TestBed, in_parallel};

/// The first argument of a copy of this benchmark that runs a generator.
pub(crate) const CHILD_FLAG: &str = "--role";
/// How many viewers the `leases` generator starts each second, and how long each stays.
pub(crate) const ARRIVALS: u32 = 50;
pub(crate) const STAY: Duration = Duration::from_secs(100);

/// Starts a generator on a host. `args` is `loop PACKETS` or `leases PORT TITLE_ID...`.
pub(crate) fn start(bed: &TestBed, host: usize, args: &str) -> Process {
    bed.spawn(host, std::env::current_exe().unwrap(), &format!("{CHILD_FLAG} {args}"))
}

/// Runs a generator in this process, given the arguments after [`CHILD_FLAG`].
pub(crate) fn run_child(args: &[String]) {
    match args {
        [name, packets] if name == "loop" => send_for_ever(packets.parse().unwrap()),
        [name, port, titles @ ..] if name == "leases" => hold_leases(port, titles),
        _ => panic!("there is no role {args:?}"),
    }
}

/// Sends the same bytes again and again with no pacing, `packets` to a system call, to show the kernel's own cost.
fn send_for_ever(packets: usize) {
    let interface = Interface::select(Some("10.88.0.1")).unwrap().remove(0);
    let size = DataHeader::BYTES + PacketSize::FULL.get();
    let mut transmitter = Transmitter::open(&interface, 9000, 1, size).unwrap();
    let batch = DatagramBatch { group: [239, 193, 1, 1].into(), bytes: &vec![1; size * packets] };
    loop {
        if let Err(error) = transmitter.send(&[batch]) {
            assert!(error.is_queue_full(), "{error:?}");
        }
    }
}

/// Imitates viewers who take, renew and end leases as real ones do, but join no group.
fn hold_leases(port: &str, titles: &[String]) {
    const RENEW: Duration = Duration::from_millis(4500);
    const LEAD: Duration = Duration::from_secs(2);
    const THREADS: u32 = 4;
    // Fail unless this is host 1 of the benchmark's LAN.
    Interface::select(Some("10.88.0.2")).unwrap();
    let clock = Clock::start();
    // Each thread handles every `THREADS`th viewer, from the number `first` on.
    in_parallel(0..THREADS, |first: u32| {
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        let comes = |viewer: u32| Moment::ZERO + Duration::from_secs(1) * viewer / ARRIVALS;
        let mut newcomer = first;
        let mut renewals = VecDeque::new();
        loop {
            let (due, viewer) = match renewals.front() {
                Some(&(due, _)) if due < comes(newcomer) => renewals.pop_front().unwrap(),
                _ => {
                    let viewer = newcomer;
                    newcomer += THREADS;
                    (comes(viewer), viewer)
                }
            };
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
    });
}
