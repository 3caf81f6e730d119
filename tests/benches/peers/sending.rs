//! A sender that nobody hears.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::BitRate;
use fuzzycast_tests::{Cost, Process, Sheet, Stage, binary};

use crate::fixtures::{chill, fill_library};
use crate::roles;

const TITLES: u64 = 20;
const MEGABYTES: u64 = 150;
const COMMON: &str = "library --scheme fuzzycast --max-rate 10G";
/// With titles this short, it takes a short wait to have each sent four times over.
const TWO_GIGABITS: &str = "--bitrate 26M --wait 1500ms";
const SECONDS: u64 = 10;
/// The sender's interface sees a burst as one datagram. A port sees UDP, IP and Ethernet on each packet.
const WITH_HEADERS: f64 = 1478.0 / 1436.0;

/// Starts a sender, and measures it once it has settled.
fn steady(stage: &Stage, args: &str) -> (Process, Cost) {
    let sender = stage.broadcast_from(0, &format!("{COMMON} {args}"));
    sleep(Duration::from_secs(2));
    let cost = Cost::of_sending(stage, &sender, SECONDS);
    (sender, cost)
}

pub(crate) fn run(sheet: &mut Sheet) {
    let stage = Stage::on_lan(2);
    fill_library(&stage, TITLES, MEGABYTES);
    for packets in [1, 8, 32] {
        let sender = roles::start(&stage, 0, &format!("loop {packets}"));
        sheet.note(&format!("bare loop, {packets} a send"), Cost::of_sending(&stage, &sender, 2));
    }
    let udpcast = udpcast(&stage);
    sheet.note("udpcast", udpcast);

    // A checkpoint of one run would have the next begin by catching up.
    let forget = || _ = std::fs::remove_dir_all(stage.path("state0/fuzzycast/calendar"));
    let (sender, ours) = steady(&stage, TWO_GIGABITS);
    sheet.note("Fuzzycast, 20 titles", ours);
    let share = ours.per_gb() / udpcast.per_gb();
    sheet.check("  as a share of udpcast", format_args!("{share:.3}"), "0.2 at most", share <= 0.2);
    sheet.expect_none("  late frames", stage.metric("late_frames_total"));
    bursts(sheet, &stage, ours);
    drop(sender);
    forget();
    sheet
        .note("  with --short-bursts", steady(&stage, &format!("{TWO_GIGABITS} --short-bursts")).1);
    forget();
    stage.tool(0, "keygen --secret secret").finish().output();
    sheet.note("  with --secret", steady(&stage, &format!("{TWO_GIGABITS} --secret secret")).1);
    forget();

    let args = format!("{COMMON} --bitrate 165M --wait 1s --interface eth0 --http {}", stage.port);
    let mut pinned = stage.command(0, "taskset", "--cpu-list 0");
    pinned.arg(binary("fuzzycast-sender")).args(args.split(' '));
    let mut sender = Process::spawn(pinned);
    sender.wait_for(" on air on ");
    let cost = Cost::of_sending(&stage, &sender, 2 * SECONDS);
    sheet.check("Fuzzycast, held to one core", cost, "8 Gb/s", cost.rate().bps() >= 8e9);
    sheet.expect_none("  late frames", stage.metric("late_frames_total"));
    drop(sender);

    // Its indexes are made first, since that reads the library.
    let cold = format!("{COMMON} --bitrate 8M --wait 10s");
    drop(stage.broadcast_from(0, &cold));
    forget();
    chill(&stage);
    let sender = stage.broadcast_from(0, &cold);
    sheet.note("Fuzzycast, from a cold page cache", Cost::of_sending(&stage, &sender, 2 * SECONDS));
    sheet.note("  read from the disk", format_args!("{} MB", sender.disk_reads() / 1_000_000));
    sheet.expect_none("  late frames", stage.metric("late_frames_total"));
}

fn udpcast(stage: &Stage) -> Cost {
    let args = "--file library/t0 --interface eth0 --async --max-bitrate 2000m --autostart 1 --nokbd \
                --no-progress --mcast-data-address 239.193.1.1";
    // The middle one of five.
    let mut costs = [(); 5].map(|()| {
        let before = stage.lan().sent(0);
        let cost = Cost::of_whole(Process::spawn(stage.command(0, "udp-sender", args)), 0);
        Cost { bytes: stage.lan().sent(0) - before, ..cost }
    });
    costs.sort_by(|a, b| a.per_gb().total_cmp(&b.per_gb()));
    costs[2]
}

/// A new viewer hears all of one title, until it has the first layer, through a port that is 70% full.
fn bursts(sheet: &mut Sheet, stage: &Stage, all: Cost) {
    let speed = all.rate() * (WITH_HEADERS / TITLES as f64 / 0.7);
    stage.lan().limit(1, speed.bps() as u64);
    let titles = stage.receive(0, "list --json").finish().json();
    let id = &titles[0]["id"].as_str().unwrap()[..8];
    let args = format!("12 tcpdump -i eth0 -s 64 -l -n -q -tt udp[13] = 1 and udp[14:4] = 0x{id}");
    let capture = Process::spawn(stage.command(0, "timeout", &format!("--preserve-status {args}")));
    for title in 0..5 {
        let _viewer = stage.receive(1, &format!("play t{title} -o /dev/null --no-unicast"));
        sleep(Duration::from_secs(2));
    }
    assert!(stage.lan().received(1) > 50_000_000, "the viewers heard the broadcast");
    let queue = longest_queue(&String::from_utf8(capture.finish().output()).unwrap(), speed);
    let what = "  longest queue at a port that a title fills to 70%";
    sheet.check(what, format_args!("{:.0} kB", queue / 1e3), "under 64 kB", queue < 64e3);
    // Unlike a switch, this port stands still whenever the machine does.
    sheet.expect_none("  packets lost at tc's model of it", stage.lan().queue_drops(1) as f64);
}

/// In bytes, from tcpdump's lines for what the sender sent. Each has a time first, and a length last.
fn longest_queue(capture: &str, speed: BitRate) -> f64 {
    let (mut last, mut queue, mut longest) = (0.0, 0.0_f64, 0.0_f64);
    assert!(capture.lines().count() > 1000, "the capture is too short");
    for line in capture.lines().filter(|line| !line.is_empty()) {
        let number = |word: Option<&str>| word.unwrap().parse::<f64>().unwrap();
        let (time, bytes) = (number(line.split(' ').next()), number(line.rsplit(' ').next()));
        queue =
            (queue - (time - last).max(0.0) * speed.bps() / 8.0).max(0.0) + bytes * WITH_HEADERS;
        (last, longest) = (time, longest.max(queue));
    }
    longest
}
