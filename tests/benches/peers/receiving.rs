//! One sender and one receiver. Each receiver writes the file to /dev/null, but for UFTP's, which
//! cannot. The switch hands it single packets, as a wire would.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{ByteSize, Clock};
use fuzzycast_tests::{Cost, Process, Sheet, Stage, check_growth, nginx};

use crate::fixtures::{curl, fill_library};

const MEGABYTES: u64 = 1000;
/// With the wait, the whole title comes at 400 Mb/s.
const FAST: &str = "--bitrate 440M --wait 2s";
const BYTES: u64 = MEGABYTES * 1_000_000;

pub(crate) fn run(sheet: &mut Sheet) {
    let stage = Stage::on_lan(2);
    fill_library(&stage, 1, MEGABYTES);
    let pair = |name: &str, (sending, receiving): (Cost, Cost)| {
        sheet.note(&format!("{name}, sending to one"), sending);
        sheet.note(&format!("{name}, receiving"), receiving);
        receiving
    };
    let udpcast = pair("udpcast", udpcast(&stage));
    pair("UFTP", uftp(&stage));
    let server = nginx(&stage, 0);
    pair("nginx and curl", both(&server, curl(&stage, 1, 0, 50_000_000), BYTES));
    let ours = pair("Fuzzycast", watch(&stage, FAST, BYTES));
    let share = ours.per_gb() / udpcast.per_gb();
    sheet.check("  as a share of udpcast", format_args!("{share:.2}"), "1 at most", share <= 1.0);
    sheet.expect_none("  stalls", stage.figure("report.json", "stalls") as f64);
    let size = |name| ByteSize(stage.figure("report.json", name));
    sheet.note(
        "  heard; most in the spill file",
        format_args!("{}; {}", size("heard_bytes"), size("peak_disk_bytes")),
    );

    film(sheet, &stage);
    fill_library(&stage, 1, MEGABYTES / 10);
    let (_, short) = watch(&stage, FAST, BYTES / 10);
    check_growth(sheet, "a receiver, with ten times the title's length", short, ours);
}

/// The costs of a server that stays and of a client that ends.
fn both(server: &Process, client: Process, bytes: u64) -> (Cost, Cost) {
    let before = server.cpu_seconds();
    let client = Cost::of_whole(client, bytes);
    (Cost { cpu_s: server.cpu_seconds() - before, ..client }, client)
}

fn udpcast(stage: &Stage) -> (Cost, Cost) {
    let args = "--interface eth0 --nokbd --no-progress --file";
    let sending = "library/t0 --max-bitrate 400m --min-receivers 1 --nopointopoint --full-duplex";
    let sender = Process::spawn(stage.command(0, "udp-sender", &format!("{args} {sending}")));
    both(
        &sender,
        Process::spawn(stage.command(1, "udp-receiver", &format!("{args} /dev/null"))),
        BYTES,
    )
}

fn uftp(stage: &Stage) -> (Cost, Cost) {
    let folder = stage.path("uftp");
    std::fs::create_dir(&folder).unwrap();
    let args = format!("-d -I eth0 -B 4000000 -D {}", folder.display());
    let receiver = Process::spawn(stage.command(1, "uftpd", &args));
    sleep(Duration::from_secs(1));
    let sender = Process::spawn(stage.command(
        0,
        "uftp",
        "-I eth0 -R 400000 -b 1400 -H 0x0A580002 library/t0",
    ));
    let (receiving, sending) = both(&receiver, sender, BYTES);
    assert_eq!(folder.join("t0").metadata().unwrap().len(), BYTES);
    std::fs::remove_dir_all(folder).unwrap();
    (sending, receiving)
}

/// A viewer who only listens. Its cost is for each GB of the title, and the sender's for each GB sent.
fn watch(stage: &Stage, args: &str, bytes: u64) -> (Cost, Cost) {
    let sender = stage.broadcast(&format!("--scheme fuzzycast --max-rate 10G {args}"));
    let before = stage.lan().sent(0);
    let viewer = stage.receive(1, "play t0 -o /dev/null --no-unicast --report report.json");
    let (sending, receiving) = both(&sender, viewer, bytes);
    (Cost { bytes: stage.lan().sent(0) - before, ..sending }, receiving)
}

/// A film's first minute is its busiest: the viewer hears five or six streams, and spills most of them.
fn film(sheet: &mut Sheet, stage: &Stage) {
    let _sender = stage.broadcast("--scheme fuzzycast --bitrate 4M");
    let (clock, viewer) = (Clock::start(), stage.receive(1, "play t0 -o /dev/null"));
    sleep(Duration::from_secs(60));
    let percent = viewer.cpu_seconds() / clock.now().as_secs_f64() * 100.0;
    let figure = format_args!("{percent:.2}% of a core");
    sheet.check(
        "the first minute of a 33-minute film at 4 Mb/s",
        figure,
        "under 2%",
        percent < 2.0,
    );
    let memory = viewer.peak_memory().expect("it is still playing");
    sheet.check("  memory", ByteSize(memory), "under 64 MiB", memory < 64 << 20);
}
