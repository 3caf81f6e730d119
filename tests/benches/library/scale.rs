//! Starting, idling, listing and playing, with the full library and with a tenth of it.

use std::io::Read;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{ByteSize, Clock};
use fuzzycast_tests::{BenchResults, Process, RunCost, TestBed, check_growth};

use crate::lectures::{Lectures, full_count, has_indexed_all, start_sender};
use crate::timing::{check_time, seconds_until};

/// The receivers' host.
const VIEWER: usize = 1;
const IDLE_S: u64 = 60;
const MEMORY_LIMIT: u64 = 300 << 20;
/// How many titles are played, from all over the library.
const SAMPLES: usize = 7;
/// How many times `list` is run. The kernel counts CPU time in ticks of 10 ms, and one run takes only a few.
const LISTS: u32 = 10;
/// How many first starts and restarts are measured. The CPU time of a single one varies by a fifth.
const STARTS: usize = 5;

pub(crate) fn run(results: &mut BenchResults) {
    let [small, large] = [full_count() / 10, full_count()].map(|count| measure(results, count));
    println!("  ten times the titles");
    for (place, what) in ["  a first start", "  a restart", "  list"].into_iter().enumerate() {
        check_growth(results, what, small[place], large[place]);
    }
}

/// Returns the costs of a first start, of a restart and of `list`.
fn measure(results: &mut BenchResults, count: usize) -> [RunCost; 3] {
    println!("  {count} titles");
    let bed = TestBed::on_lan(2);
    let lectures = Lectures::write(&bed, count);
    let first_starts = [(); STARTS].map(|()| start_afresh(results, &bed));
    let restart = |results: &mut _| time_restart(results, &bed, count, "  a restart offers all");
    let restarts = [(); STARTS].map(|()| restart(results).1);
    let (sender, _) = restart(results);
    idle(results, &bed, &sender);
    let list = list_repeatedly(results, &bed, count);
    play(results, &bed, &lectures);
    serve_list(results, &bed);
    drop(sender);
    bed.shell("chmod -R g+w library");
    time_restart(results, &bed, count, "  a restart after chmod -R offers all");
    [median(first_starts), median(restarts), list]
}

fn median(mut costs: [RunCost; STARTS]) -> RunCost {
    costs.sort_by(|a, b| a.cpu_s.total_cmp(&b.cpu_s));
    costs[STARTS / 2]
}

/// Whether the beginning of the sender's catalogue names a title.
fn offers_any(bed: &TestBed) -> bool {
    let args = format!("--range 0-65535 http://{}/v1/catalogue", bed.sender_address());
    bed.curl(VIEWER, &args).finish().stdout.windows(4).any(|it| it == b".mp4")
}

fn start_afresh(results: &mut BenchResults, bed: &TestBed) -> RunCost {
    bed.shell("rm -rf state0 && sync --file-system library");
    let clock = Clock::start();
    let sender = start_sender(bed, "");
    let first_s = seconds_until(clock, 60.0, || offers_any(bed));
    check_time(results, "  a first start offers a title", first_s, 2.0);
    seconds_until(clock, 1800.0, || has_indexed_all(&sender));
    let cost = RunCost::so_far(&sender, clock);
    let figure = format_args!("{:.1} s, with {:.1} s of CPU", cost.wall_s, cost.cpu_s);
    results.note("    and has indexed all", figure);
    check_memory(results, cost);
    sender.signal("TERM");
    sender.output();
    cost
}

/// Starts the sender again, and checks the time from its launch to the end of a `list` that shows every title.
fn time_restart(
    results: &mut BenchResults,
    bed: &TestBed,
    count: usize,
    what: &str,
) -> (Process, RunCost) {
    let clock = Clock::start();
    let sender = start_sender(bed, "");
    let seconds = seconds_until(clock, 60.0, || offers_any(bed) && list(bed).0 == count);
    check_time(results, what, seconds, 10.0);
    let cost = RunCost::so_far(&sender, clock);
    (sender, cost)
}

fn idle(results: &mut BenchResults, bed: &TestBed, sender: &Process) {
    seconds_until(Clock::start(), 600.0, || has_indexed_all(sender));
    sleep(Duration::from_secs(2));
    let cost = RunCost::of_sending(bed, sender, IDLE_S);
    let (share, rate) = (cost.percent_of_core(), cost.rate());
    let figure = format_args!("{share:.2}% of a core");
    results.check("  idle for a minute", figure, "3% at most", share <= 3.0);
    check_memory(results, cost);
    results.check("    announcements, at the switch", rate, "under 100 kb/s", rate.bps() < 100e3);
    results.note("    open files", sender.open_files());
}

fn check_memory(results: &mut BenchResults, RunCost { memory, .. }: RunCost) {
    results.check("    peak memory", ByteSize(memory), "300 MiB at most", memory <= MEMORY_LIMIT);
}

/// Runs `list` [`LISTS`] times. Returns the mean CPU time, the longest wall time and the highest memory.
fn list_repeatedly(results: &mut BenchResults, bed: &TestBed, count: usize) -> RunCost {
    let mut all = RunCost::default();
    let mut lacking = 0;
    for (listed, cost) in (0..LISTS).map(|_| list(bed)) {
        lacking += count.abs_diff(listed);
        all.cpu_s += cost.cpu_s / f64::from(LISTS);
        all.wall_s = all.wall_s.max(cost.wall_s);
        all.memory = all.memory.max(cost.memory);
    }
    check_time(results, &format!("  the slowest of {LISTS} runs of list"), all.wall_s, 3.0);
    results.expect_none("    titles that they lack", lacking as f64);
    all
}

/// How many lectures `list` shows, and what it costs.
fn list(bed: &TestBed) -> (usize, RunCost) {
    let clock = Clock::start();
    let list = bed.receive(VIEWER, "list");
    let mut cost = RunCost::default();
    while list.is_running() {
        cost.memory = list.peak_memory().unwrap_or(cost.memory);
        sleep(Duration::from_millis(5));
    }
    cost.wall_s = clock.now().as_secs_f64();
    cost.cpu_s = list.cpu_seconds();
    (String::from_utf8(list.finish().stdout).unwrap().matches(".mp4").count(), cost)
}

/// Plays [`SAMPLES`] titles, and checks their bytes and the time from the launch of `play` to the first byte.
fn play(results: &mut BenchResults, bed: &TestBed, lectures: &Lectures) {
    let mut slowest_s = 0.0;
    let mut wrong = 0;
    for number in (0..SAMPLES).map(|sample| sample * (lectures.count - 1) / (SAMPLES - 1)) {
        let mut command = bed.receiver_command(VIEWER, "play -o -");
        command.arg(Lectures::name(number));
        let clock = Clock::start();
        let (_viewer, mut output) = Process::piped(command);
        let mut bytes = vec![0];
        let has_started = output.read_exact(&mut bytes).is_ok();
        let seconds = if has_started { clock.now().as_secs_f64() } else { f64::INFINITY };
        slowest_s = seconds.max(slowest_s);
        output.read_to_end(&mut bytes).unwrap();
        wrong += u32::from(bytes != lectures.bytes(number));
    }
    check_time(results, &format!("  the slowest of {SAMPLES} titles starts"), slowest_s, 1.0);
    results.expect_none("    wrong copies", wrong.into());
}

/// Measures a gateway's answer to the web player's request for the list: the first time, and with its ETag.
fn serve_list(results: &BenchResults, bed: &TestBed) {
    let (gateway, address) = bed.gateway(VIEWER, "");
    let args = format!("--etag-compare etag --etag-save etag http://{address}/titles.json");
    for what in ["  a new gateway's titles.json", "    asked for again"] {
        let clock = Clock::start();
        let size = ByteSize(bed.curl(VIEWER, &args).finish().stdout.len() as u64);
        results.note(what, format_args!("{size} in {:.2} s", clock.now().as_secs_f64()));
    }
    results.note("    peak memory", ByteSize(gateway.peak_memory().expect("it is still running")));
}
