//! Every host gets a new address in mid-film, and one viewer is also suspended for two minutes.

use std::fs;
use std::thread::{self, sleep};
use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_common::units::{Clock, Moment};
use fuzzycast_tests::{BenchResults, Process, TestBed};

use crate::timing::{check_time, seconds_until};

// The hosts of the LAN. The sender is on host 0.
const GATEWAY: usize = 1;
const SLEEPER: usize = 2;
const VIEWER: usize = 3;
const NEWCOMER: usize = 4;
/// How long the viewer on [`SLEEPER`] is suspended.
const SLEEP: Duration = Duration::from_secs(120);
const MULTICAST_WITHIN_S: f64 = 15.0;

pub(crate) fn run(results: &mut BenchResults) {
    let bed = TestBed::on_lan(NEWCOMER + 1);
    let film = bed.add("film.mp4", clip(60));
    let other = bed.add("other.mp4", clip(40));
    let _sender = bed.broadcast("");
    let (_gateway, address) = bed.gateway(GATEWAY, "");
    let through_gateway =
        |name, output| bed.curl(GATEWAY, &format!("-o {output} http://{address}/titles/{name}"));
    let play = |host, name, output| bed.receive(host, &format!("play {name} -o {output}"));
    let player = through_gateway("film.mp4", "player");
    let sleeper = play(SLEEPER, "film.mp4", "sleeper");
    let viewer = play(VIEWER, "film.mp4", "viewer");
    bed.wait_for_part("sleeper", film.len() as u64 / 4);
    bed.lan().count(NEWCOMER, "titles", "ip daddr 239.193.0.0/16 meta l4proto udp");

    sleeper.signal("STOP");
    assert!([&player, &sleeper, &viewer].iter().all(|it| it.is_running()), "all are in mid-film");
    for host in 0..=NEWCOMER {
        let add = format!("ip address add 10.88.0.{}/24 dev eth0", host + 101);
        bed.lan().shell(host, &format!("ip -4 address flush dev eth0; {add}"));
    }
    let clock = Clock::start();
    let newcomer = play(NEWCOMER, "other.mp4", "newcomer");
    let new_player = through_gateway("other.mp4", "new-player");
    let gateway_has_multicast = || {
        let status = bed.curl(GATEWAY, &format!("http://{address}/status/other.mp4")).finish();
        serde_json::from_slice::<serde_json::Value>(&status.stdout)
            .is_ok_and(|it| it["multicast_bytes"].as_u64() > Some(0))
    };
    let (direct_s, gateway_s) = thread::scope(|scope| {
        let gateway = scope.spawn(|| seconds_until(clock, 60.0, gateway_has_multicast));
        let direct_s = seconds_until(clock, 60.0, || bed.lan().counted(NEWCOMER, "titles") > 0);
        (direct_s, gateway.join().unwrap())
    });
    check_time(results, "a new viewer gets multicast", direct_s, MULTICAST_WITHIN_S);
    let what = "a new player on the gateway gets multicast";
    check_time(results, what, gateway_s, MULTICAST_WITHIN_S);

    sleep(SLEEP.saturating_sub(clock.now() - Moment::ZERO));
    let size = || bed.path("sleeper.part").metadata().map_or(u64::MAX, |it| it.len());
    // A tenth of the film is more than its socket can have held, so this size shows that it is receiving again.
    let resumed = size() + film.len() as u64 / 10;
    sleeper.signal("CONT");
    let seconds = seconds_until(Clock::start(), 60.0, || size() > resumed);
    let what = "the viewer who slept has another tenth of the film";
    results.note(what, format_args!("after {seconds:.2} s"));

    let mut check_copy = |what, process: Process, output, original: &[u8]| {
        seconds_until(Clock::start(), 90.0, || !process.is_running());
        let is_identical = fs::read(bed.path(output)).is_ok_and(|copy| copy == original);
        let figure = if is_identical { "identical" } else { "not" };
        results.check(what, figure, "identical", is_identical);
        if !is_identical {
            process.signal("INT");
            println!("{:?}", process.finish());
        }
    };
    check_copy("the copy of the viewer who slept", sleeper, "sleeper", &film);
    check_copy("  of a viewer who did not", viewer, "viewer", &film);
    check_copy("  of a player on the gateway", player, "player", &film);
    check_copy("  of the new viewer", newcomer, "newcomer", &other);
    check_copy("  of the new player", new_player, "new-player", &other);
}
