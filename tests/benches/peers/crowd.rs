//! A hundred real receivers, each on a host of its own, and the same viewers served by nginx.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Clock, Moment};
use fuzzycast_tests::{BenchResults, RunCost, TestBed, nginx};

use crate::fixtures::{curl, fill_library};

const VIEWERS: usize = 100;
/// The film's size: two minutes at 2 Mb/s.
const MEGABYTES: u64 = 30;
const BYTES_A_SECOND: u64 = 250_000;
/// The mean time between arrivals, which are a Poisson process.
const MEAN_GAP: Duration = Duration::from_millis(600);

pub(crate) fn run(results: &mut BenchResults) {
    let bed = TestBed::on_lan(VIEWERS + 2);
    let web_host = VIEWERS + 1;
    fill_library(&bed, 1, MEGABYTES);
    let _sender = bed.broadcast("--bitrate 2M");
    let _nginx = nginx(&bed, web_host);
    let clock = Clock::start();
    let mut rng = fastrand::Rng::with_seed(1);
    let arrive = |host| {
        sleep(MEAN_GAP.mul_f64(-(1.0 - rng.f64()).ln()));
        let ours = bed.receive(host, &format!("play t0 -o {host}.out --report {host}.json"));
        [ours, curl(&bed, host, web_host, BYTES_A_SECOND)]
    };
    let viewers: Vec<_> = (1..=VIEWERS).flat_map(arrive).collect();
    for viewer in viewers {
        RunCost::until_exit(viewer, 0);
    }
    let time = clock.now() - Moment::ZERO;

    let film = bed.read("library/t0");
    let wrong = (1..=VIEWERS).filter(|host| bed.read(&format!("{host}.out")) != film);
    let stalls = (1..=VIEWERS).map(|host| bed.counter(&format!("{host}.json"), "stalls"));
    results.expect_none("100 viewers of a two-minute film: stalls", stalls.sum::<u64>() as f64);
    results.expect_none("  wrong copies", wrong.count() as f64);
    for (name, host) in [("Fuzzycast", 0), ("nginx", web_host)] {
        let sent = bed.lan().sent(host);
        let (copies, rate) = (sent as f64 / film.len() as f64, BitRate::of(sent, time));
        let what = format!("  {name} sent");
        results.note(&what, format_args!("{copies:.1} copies, {rate} on average"));
    }
    let copies = bed.metric("unicast_bytes_total") / film.len() as f64;
    let what = "  Fuzzycast's unicast, for the instant starts";
    results.note(what, format_args!("{copies:.1} copies"));
}
