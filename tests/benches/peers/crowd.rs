//! A hundred real receivers, each on a host of its own, and the same viewers served by nginx.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Clock};
use fuzzycast_tests::{Cost, Sheet, Stage, nginx};

use crate::fixtures::{curl, fill_library};

const VIEWERS: usize = 100;
/// Two minutes at 2 Mb/s.
const MEGABYTES: u64 = 30;
const BYTES_A_SECOND: u64 = 250_000;
const MEAN_GAP: Duration = Duration::from_millis(600);

pub(crate) fn run(sheet: &mut Sheet) {
    let (stage, web_host) = (Stage::on_lan(VIEWERS + 2), VIEWERS + 1);
    fill_library(&stage, 1, MEGABYTES);
    let (_sender, _nginx) = (stage.broadcast("--bitrate 2M"), nginx(&stage, web_host));
    let (clock, mut rng) = (Clock::start(), fastrand::Rng::with_seed(1));
    let arrive = |host| {
        sleep(MEAN_GAP.mul_f64(-(1.0 - rng.f64()).ln()));
        let ours = stage.receive(host, &format!("play t0 -o {host}.out --report {host}.json"));
        [ours, curl(&stage, host, web_host, BYTES_A_SECOND)]
    };
    let viewers: Vec<_> = (1..=VIEWERS).flat_map(arrive).collect();
    viewers.into_iter().for_each(|viewer| _ = Cost::of_whole(viewer, 0));
    let time = Duration::from_nanos(clock.now().as_nanos());

    let read = |name: &str| std::fs::read(stage.path(name)).unwrap();
    let film = read("library/t0");
    let wrong = (1..=VIEWERS).filter(|host| read(&format!("{host}.out")) != film);
    let stalls = (1..=VIEWERS).map(|host| stage.figure(&format!("{host}.json"), "stalls"));
    sheet.expect_none("100 viewers of a two-minute film: stalls", stalls.sum::<u64>() as f64);
    sheet.expect_none("  wrong copies", wrong.count() as f64);
    for (name, host) in [("Fuzzycast", 0), ("nginx", web_host)] {
        let sent = stage.lan().sent(host);
        let (copies, rate) = (sent as f64 / film.len() as f64, BitRate::of(sent, time));
        sheet
            .note(&format!("  {name} sent"), format_args!("{copies:.1} copies, {rate} on average"));
    }
    let copies = stage.metric("unicast_bytes_total") / film.len() as f64;
    sheet.note("  Fuzzycast's unicast, for the instant starts", format_args!("{copies:.1} copies"));
}
