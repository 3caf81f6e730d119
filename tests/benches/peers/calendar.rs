//! The sender's core by itself, in virtual time: the calendar and the pacer, with no socket.

use std::alloc::System;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::title::{Layout, PacketSize, Timeline};
use fuzzycast_common::units::{BitRate, ByteSize, Clock, Moment};
use fuzzycast_sender::schedule::{Scheduler, Search};
use fuzzycast_sender::scheme::{PlanOptions, TitlePlan};
use fuzzycast_tests::{BenchResults, RunCost, check_growth};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const TWO_HOURS: Duration = Duration::from_secs(7200);
/// The virtual time to run for: long enough for the most frequent frames to have repeated many times.
const RUN: Duration = Duration::from_secs(600);

pub(crate) fn run(results: &mut BenchResults) {
    let (ready_s, cost) = measure(100, TWO_HOURS);
    let what = "100 two-hour titles at 4 Mb/s, ready in";
    results.check(what, format_args!("{ready_s:.2} s"), "under 5 s", ready_s < 5.0);
    results.check("  memory", ByteSize(cost.memory), "under 500 MiB", cost.memory < 500 << 20);
    let percent = (cost.cpu_s - ready_s) / cost.wall_s * 100.0;
    let figure = format_args!("{percent:.2}% of a core, for {}", cost.rate());
    results.check("  and then", figure, "under 5%", percent < 5.0);
    check_growth(results, "ten times the titles", measure(10, TWO_HOURS).1, cost);
    check_growth(results, "ten times their length", measure(100, TWO_HOURS / 10).1, cost);
}

/// Returns the seconds that it takes to add the titles, and the cost of that and of [`RUN`] together.
/// One thread does it all without sleeping, so elapsed time stands for CPU time.
fn measure(titles: u32, length: Duration) -> (f64, RunCost) {
    let heap = Region::new(HEAP);
    let clock = Clock::start();
    let options = PlanOptions::new(Scheme::Fuzzycast, Duration::from_secs(10));
    let mut scheduler =
        Scheduler::new(Moment::ZERO, PacketSize::FULL, BitRate::UNLIMITED, Search::default());
    for title in 0..titles {
        let length = length + Duration::from_secs(title.into());
        let layout =
            Layout::choose(BitRate::from_bps(4e6).bytes_in(length), length, Layout::FRAME_TIME);
        let timeline = Timeline::constant_rate(layout.unwrap(), length.into()).unwrap();
        let plan = TitlePlan::for_title(Arc::new(timeline), &options).unwrap();
        scheduler.add_title(Moment::ZERO, plan);
    }
    let ready_s = clock.now().as_secs_f64();
    let mut now = Moment::ZERO;
    let mut bytes = 0;
    while now < Moment::ZERO + RUN {
        while let Some(burst) = scheduler.poll_burst(now) {
            assert!(!burst.is_late(now));
            bytes += burst.wire_bytes;
        }
        now = scheduler.next_wake();
    }
    let memory = (heap.change().bytes_allocated - heap.change().bytes_deallocated) as u64;
    let cpu_s = clock.now().as_secs_f64();
    (ready_s, RunCost { cpu_s, wall_s: RUN.as_secs_f64(), bytes, memory })
}
