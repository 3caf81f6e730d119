//! Starting, idling, listing and playing, with the full library and with a tenth of it.

use std::io::Read;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{ByteSize, Clock};
use fuzzycast_tests::{Cost, Process, Sheet, Stage, check_growth};

use crate::lectures::{Lectures, full_count, has_indexed_all, shell, start_sender};
use crate::timing::{check_time, seconds_until};

const VIEWER: usize = 1;
const IDLE_S: u64 = 60;
const MOST_MEMORY: u64 = 300 << 20;
/// How many titles are played, from all over the library.
const SAMPLES: usize = 7;
/// How often `list` is run. The kernel counts CPU time in ticks of 10 ms, and one short run takes only a few.
const LISTS: u32 = 10;

pub(crate) fn run(sheet: &mut Sheet) {
    let [small, large] = [full_count() / 10, full_count()].map(|count| measure(sheet, count));
    println!("  ten times the titles");
    for (place, what) in ["  a first start", "  a restart", "  list"].into_iter().enumerate() {
        check_growth(sheet, what, small[place], large[place]);
    }
}

/// Returns the costs of a first start, of a restart and of `list`.
fn measure(sheet: &mut Sheet, count: usize) -> [Cost; 3] {
    println!("  {count} titles");
    let stage = Stage::on_lan(2);
    let lectures = Lectures::write(&stage, count);
    let first_start = start_afresh(sheet, &stage);
    let (sender, restart) = restart(sheet, &stage, count, "  a restart offers all");
    idle(sheet, &stage, &sender);
    let list = list_repeatedly(sheet, &stage, count);
    play(sheet, &stage, &lectures);
    serve_list(sheet, &stage);
    drop(sender);
    shell(&stage, "chmod -R g+w library");
    self::restart(sheet, &stage, count, "  a restart after chmod -R offers all");
    [first_start, restart, list]
}

/// What a process has used since `clock` was started with it.
fn cost_so_far(process: &Process, clock: Clock) -> Cost {
    let (cpu_s, wall_s) = (process.cpu_seconds(), clock.now().as_secs_f64());
    Cost { cpu_s, wall_s, bytes: 0, memory: process.peak_memory().expect("it is still running") }
}

/// Whether the beginning of the sender's catalogue names a title.
fn offers_any(stage: &Stage) -> bool {
    let args = format!("--range 0-65535 http://{}/v1/catalogue", stage.address());
    stage.curl(VIEWER, &args).finish().stdout.windows(4).any(|it| it == b".mp4")
}

fn start_afresh(sheet: &mut Sheet, stage: &Stage) -> Cost {
    let (clock, sender) = (Clock::start(), start_sender(stage, ""));
    let first_s = seconds_until(clock, 60.0, || offers_any(stage));
    check_time(sheet, "  a first start offers a title", first_s, 2.0);
    seconds_until(clock, 1800.0, || has_indexed_all(&sender));
    let cost = cost_so_far(&sender, clock);
    let figure = format_args!("{:.1} s, with {:.1} s of CPU", cost.wall_s, cost.cpu_s);
    sheet.note("    and has indexed all", figure);
    check_memory(sheet, cost);
    sender.signal("TERM");
    sender.finish().output();
    cost
}

/// The time is from launch until a `list` that has every title has ended.
fn restart(sheet: &mut Sheet, stage: &Stage, count: usize, what: &str) -> (Process, Cost) {
    let (clock, sender) = (Clock::start(), start_sender(stage, ""));
    let seconds = seconds_until(clock, 60.0, || offers_any(stage) && list(stage).0 == count);
    check_time(sheet, what, seconds, 10.0);
    let cost = cost_so_far(&sender, clock);
    (sender, cost)
}

fn idle(sheet: &mut Sheet, stage: &Stage, sender: &Process) {
    seconds_until(Clock::start(), 600.0, || has_indexed_all(sender));
    sleep(Duration::from_secs(2));
    let cost = Cost::of_sending(stage, sender, IDLE_S);
    let (share, rate) = (cost.percent_of_core(), cost.rate());
    let figure = format_args!("{share:.2}% of a core");
    sheet.check("  idle for a minute", figure, "3% at most", share <= 3.0);
    check_memory(sheet, cost);
    sheet.check("    announcements, at the switch", rate, "under 100 kb/s", rate.bps() < 100e3);
    sheet.note("    open files", sender.open_files());
}

fn check_memory(sheet: &mut Sheet, Cost { memory, .. }: Cost) {
    sheet.check("    peak memory", ByteSize(memory), "300 MiB at most", memory <= MOST_MEMORY);
}

/// Returns the mean CPU time, and the worst of the other costs.
fn list_repeatedly(sheet: &mut Sheet, stage: &Stage, count: usize) -> Cost {
    let (mut all, mut lacking) = (Cost::default(), 0);
    for (listed, cost) in (0..LISTS).map(|_| list(stage)) {
        lacking += count.abs_diff(listed);
        all.cpu_s += cost.cpu_s / f64::from(LISTS);
        all.wall_s = all.wall_s.max(cost.wall_s);
        all.memory = all.memory.max(cost.memory);
    }
    check_time(sheet, &format!("  the slowest of {LISTS} runs of list"), all.wall_s, 3.0);
    sheet.expect_none("    titles that they lack", lacking as f64);
    all
}

/// How many lectures `list` shows, and what it costs.
fn list(stage: &Stage) -> (usize, Cost) {
    let (clock, list) = (Clock::start(), stage.receive(VIEWER, "list"));
    let mut cost = Cost::default();
    while list.is_running() {
        cost.memory = list.peak_memory().unwrap_or(cost.memory);
        sleep(Duration::from_millis(5));
    }
    cost.wall_s = clock.now().as_secs_f64();
    cost.cpu_s = list.cpu_seconds();
    (String::from_utf8(list.finish().stdout).unwrap().matches(".mp4").count(), cost)
}

/// Each time is from the launch of `play` until its first byte.
fn play(sheet: &mut Sheet, stage: &Stage, lectures: &Lectures) {
    let (mut slowest_s, mut wrong) = (0.0, 0);
    for number in (0..SAMPLES).map(|sample| sample * (lectures.count - 1) / (SAMPLES - 1)) {
        let mut command = stage.receiver_command(VIEWER, "play -o -");
        command.arg(Lectures::name(number));
        let (clock, (_viewer, mut output)) = (Clock::start(), Process::piped(command));
        let mut bytes = vec![0];
        let has_started = output.read_exact(&mut bytes).is_ok();
        let seconds = if has_started { clock.now().as_secs_f64() } else { f64::INFINITY };
        slowest_s = seconds.max(slowest_s);
        output.read_to_end(&mut bytes).unwrap();
        wrong += u32::from(bytes != lectures.bytes(number));
    }
    check_time(sheet, &format!("  the slowest of {SAMPLES} titles starts"), slowest_s, 1.0);
    sheet.expect_none("    wrong copies", wrong.into());
}

/// What the web player's list costs a gateway, the first time and when the page asks again.
fn serve_list(sheet: &Sheet, stage: &Stage) {
    let (gateway, address) = stage.gateway(VIEWER, "");
    let args = format!("--etag-compare etag --etag-save etag http://{address}/titles.json");
    for what in ["  a new gateway's titles.json", "    asked for again"] {
        let clock = Clock::start();
        let size = ByteSize(stage.curl(VIEWER, &args).finish().stdout.len() as u64);
        sheet.note(what, format_args!("{size} in {:.2} s", clock.now().as_secs_f64()));
    }
    sheet.note("    peak memory", ByteSize(gateway.peak_memory().expect("it is still running")));
}
