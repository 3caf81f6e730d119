use std::sync::Arc;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::PlayTime;

use super::*;
use crate::scheme::SchemeOptions;

fn plan(seconds: u32, megabits: f64, wait: u64) -> TitlePlan {
    plan_with(seconds, megabits, &SchemeOptions::new(Scheme::Fuzzycast, Duration::from_secs(wait)))
}

fn plan_with(seconds: u32, megabits: f64, options: &SchemeOptions) -> TitlePlan {
    let duration = Duration::from_secs(seconds.into());
    let size = BitRate::from_bps(megabits * 1e6).bytes_in(duration);
    let layout = Layout::choose(size, duration, Layout::FRAME_TIME).unwrap();
    let timeline = Timeline::constant_rate(layout, PlayTime::from(duration)).unwrap();
    TitlePlan::new(Arc::new(timeline), options).unwrap()
}

fn on_request(scheme: Scheme) -> SchemeOptions {
    SchemeOptions::new(scheme, Duration::from_secs(5))
}

struct Bench {
    scheduler: Scheduler,
    now: Moment,
    /// If it sleeps on as a real driver does, and then up to this much longer.
    overrun: Option<(Duration, fastrand::Rng)>,
}

impl Bench {
    fn new(plans: &[TitlePlan], max_rate: BitRate) -> Self {
        let mut scheduler =
            Scheduler::new(Moment::ZERO, PacketSize::FULL, max_rate, Search::default());
        for plan in plans {
            scheduler.add_title(Moment::ZERO, plan.clone());
        }
        Self { scheduler, now: Moment::ZERO, overrun: None }
    }

    /// Takes a lease on the first title.
    fn lease(&mut self, id: u64, position_ms: u32, due_in_ms: i32) -> Directions {
        let terms = Terms { position_ms, due_in_ms, ..Terms::default() };
        self.scheduler.handle_lease(self.now, TitleKey(0), LeaseId(id), terms)
    }

    fn end_lease(&mut self, id: u64) {
        self.scheduler.handle_lease_end(self.now, TitleKey(0), LeaseId(id));
    }

    fn run(&mut self, seconds: u64) -> Vec<(Moment, Burst)> {
        let (end, mut bursts) = (self.now + Duration::from_secs(seconds), Vec::new());
        while self.now < end {
            match self.scheduler.poll_burst(self.now) {
                Some(burst) => bursts.push((self.now, burst)),
                None => {
                    let sleep = |(most, rng): &mut (Duration, fastrand::Rng)| {
                        self.scheduler.patience() + most.mul_f64(rng.f64().powi(8))
                    };
                    self.now = self.scheduler.next_wake()
                        + self.overrun.as_mut().map_or(Duration::ZERO, sleep);
                }
            }
        }
        bursts
    }
}

/// The longest that the queue of a port with this speed gets, in bytes.
fn longest_queue<'a>(bursts: impl Iterator<Item = &'a (Moment, Burst)>, speed: BitRate) -> u64 {
    let (mut empty_at, mut longest) = (Moment::ZERO, 0);
    for (now, burst) in bursts {
        empty_at = empty_at.max(*now) + speed.time_for(burst.wire_bytes);
        longest = longest.max(speed.bytes_in(empty_at - *now));
    }
    longest
}

fn late(bursts: &[(Moment, Burst)]) -> usize {
    bursts.iter().filter(|(now, burst)| burst.is_late(*now)).count()
}

fn library() -> Vec<TitlePlan> {
    vec![
        plan(600, 4.0, 10),
        plan(900, 4.0, 10),
        plan(30, 1.1, 3),
        plan(120, 20.0, 3),
        plan(300, 0.2, 30),
    ]
}

#[test]
fn no_title_overflows_a_64_kb_queue_at_70_percent_of_the_ports_speed() {
    let plans = library();
    let bursts = Bench::new(&plans, BitRate::UNLIMITED).run(600);
    assert_eq!(late(&bursts), 0);
    let port = |plan: &TitlePlan| plan.wire_rate() * (1.0 / 0.7);
    for (key, plan) in plans.iter().enumerate() {
        let title = bursts.iter().filter(|(_, burst)| burst.title.as_usize() == key);
        let queue = longest_queue(title, port(plan));
        assert!(queue < 64_000, "title {key}: {queue}");
    }
    let queue = longest_queue(bursts.iter(), plans.iter().map(port).sum());
    assert!(queue < 64_000, "all titles: {queue}");
}

#[test]
fn a_driver_that_sleeps_on_wakes_seldom_and_overflows_no_queue() {
    // Each with how many titles at what rate, the longest overrun, and whether all pass one port.
    for (titles, megabits, overrun, short) in [
        (20, 8.0, 100, true),
        (20, 25.0, 50, true),
        (20, 25.0, 1000, false),
        (20, 100.0, 300, false),
    ] {
        let plans = vec![plan(60, megabits, 2); titles];
        let mut bench = Bench::new(&plans, BitRate::UNLIMITED);
        bench.overrun = Some((Duration::from_micros(overrun), fastrand::Rng::with_seed(1)));
        if short {
            bench.scheduler.keep_bursts_short();
        }
        let (bursts, port) = (bench.run(10), plans[0].wire_rate() * (1.0 / 0.7));
        assert_eq!(late(&bursts), 0, "{megabits}");
        let title = |key| bursts.iter().filter(move |(_, burst)| burst.title.as_usize() == key);
        let queue = match short {
            true => longest_queue(bursts.iter(), port * titles as f64),
            false => (0..titles).map(|key| longest_queue(title(key), port)).max().unwrap(),
        };
        assert!(queue < 64_000, "{megabits}: {queue}");
        let wakes = bursts.chunk_by(|a, b| a.0 == b.0).count();
        assert!(short || wakes * 5 < bursts.len(), "{wakes} for {}", bursts.len());
    }
}

#[test]
fn a_driver_that_is_held_up_while_it_sends_overflows_no_queue() {
    // Whether all pass one port follows from the rate.
    for (titles, megabits, one_port) in [(20, 25.0, false), (20, 4.0, true), (1, 4.0, true)] {
        let plans = vec![plan(60, megabits, 2); titles];
        let Bench { mut scheduler, mut now, .. } = Bench::new(&plans, BitRate::UNLIMITED);
        let (mut rng, mut bursts) = (fastrand::Rng::with_seed(1), Vec::new());
        while now < Moment::ZERO + Duration::from_secs(10) {
            let batch: Vec<_> = std::iter::from_fn(|| scheduler.poll_burst(now)).collect();
            if rng.u32(..500) == 0 {
                now += Duration::from_millis(5).mul_f64(rng.f64());
            }
            scheduler.handle_departure(now);
            bursts.extend(batch.into_iter().map(|burst| (now, burst)));
            if scheduler.next_wake() > now {
                now = scheduler.next_wake() + scheduler.patience();
            }
        }
        let heard = bursts.iter().filter(|(_, burst)| one_port || burst.title == TitleKey(0));
        let port = plans[0].wire_rate() * (if one_port { titles as f64 } else { 1.0 } / 0.7);
        let queue = longest_queue(heard, port);
        assert!(queue < 64_000, "{titles} of {megabits}: {queue}");
        assert_eq!(late(&bursts), 0);
    }
}

#[test]
fn the_disk_is_told_of_every_frame_before_it_leaves() {
    for scheme in [Scheme::Fuzzycast, Scheme::Demand, Scheme::Merge, Scheme::Opb] {
        let mut bench = Bench::new(&[plan_with(60, 1.0, &on_request(scheme))], BitRate::UNLIMITED);
        let (mut told, mut sent) = (Vec::new(), 0);
        bench.lease(0, 0, 2000);
        while bench.now < Moment::ZERO + Duration::from_secs(30) {
            let upcoming = bench.scheduler.poll_upcoming(bench.now + Duration::from_secs(1));
            told.extend(upcoming.map(|(_, frame)| frame));
            match bench.scheduler.poll_burst(bench.now) {
                Some(burst) if burst.last => {
                    told.remove(
                        told.iter().position(|it| *it == burst.frame).expect("it was told of"),
                    );
                    sent += 1;
                }
                Some(_) => {}
                None => bench.now = bench.scheduler.next_wake(),
            }
        }
        assert!(sent > 200 && told.len() < sent / 5, "{scheme}: {sent}, {}", told.len());
    }
}

#[test]
fn a_tight_rate_cap_holds_and_makes_no_frame_late() {
    let plans = library();
    let needed: BitRate = plans.iter().map(|plan| plan.wire_rate()).sum();
    let cap = needed * RATE_MARGIN;
    let bursts = Bench::new(&plans, cap).run(600);
    assert!(longest_queue(bursts.iter(), cap) < 50_000);
    assert_eq!(late(&bursts), 0);
}

#[test]
fn a_cap_that_is_too_low_does_not_pile_frames_up() {
    let plan = plan(30, 1.1, 3);
    let mut bench = Bench::new(std::slice::from_ref(&plan), BitRate::from_bps(1e6));
    let bursts = bench.run(3000);
    let (now, burst) = bursts.last().unwrap();
    let whole_title = BitRate::from_bps(1e6).time_for(plan.timeline().layout().size());
    assert!(*now - burst.due < whole_title * 2);
}

#[test]
fn titles_come_and_go_without_disturbing_the_others() {
    let mut bench = Bench::new(&library(), BitRate::UNLIMITED);
    bench.run(20);
    bench.scheduler.remove_title(TitleKey(1));
    let without = bench.run(20);
    assert!(without.iter().all(|(_, burst)| burst.title != TitleKey(1)));

    let newcomer = plan(10, 1.0, 2);
    let frames = newcomer.timeline().layout().frame_count();
    assert_eq!(bench.scheduler.add_title(bench.now, newcomer), TitleKey(1));
    let with = bench.run(12);
    let sent =
        with.iter().filter(|(_, burst)| burst.title == TitleKey(1)).map(|(_, burst)| burst.frame.0);
    assert!(sent.collect::<std::collections::BTreeSet<_>>().into_iter().eq(0..frames));
    assert_eq!(late(&without) + late(&with), 0);
}

/// The most by which any frame's next transmission ends after its promise, given when each began.
fn worst_breach(plan: &TitlePlan, began: &mut [Moment], bursts: &[(Moment, Burst)]) -> Duration {
    // A run may begin in the middle of a frame, and `began` ends with when that one did.
    let (mut worst, (start, began)) = (Duration::ZERO, began.split_last_mut().unwrap());
    for (now, burst) in bursts {
        *start = if burst.packets.start == 0 { *now } else { *start };
        if burst.last {
            let promise = plan.wait() + plan.timeline().play_time(burst.frame).as_duration();
            worst = worst.max(
                *now - (std::mem::replace(&mut began[burst.frame.as_usize()], *start) + promise),
            );
        }
    }
    worst
}

#[test]
fn after_a_restart_or_a_suspension_no_frame_is_later_than_the_downtime_and_there_is_no_rush() {
    let plan = plan(300, 4.0, 5);
    for (restart, downtime) in [(true, 1), (true, 20), (false, 20)] {
        let mut bench = Bench::new(std::slice::from_ref(&plan), BitRate::UNLIMITED);
        let mut began = vec![Moment::ZERO; plan.timeline().play_order().len() + 1];
        assert_eq!(worst_breach(&plan, &mut began, &bench.run(100)), Duration::ZERO);
        bench.now += Duration::from_secs(downtime);
        if restart {
            let history: Vec<_> = began
                .iter()
                .map(|at| LastSent { ago: bench.now - *at, ever: *at > Moment::ZERO })
                .collect();
            bench.scheduler =
                Scheduler::new(bench.now, PacketSize::FULL, BitRate::UNLIMITED, Search::default());
            bench.scheduler.resume_title(bench.now, plan.clone(), Some(&history));
        }
        let bursts = bench.run(400);
        assert!(worst_breach(&plan, &mut began, &bursts) <= Duration::from_secs(downtime));
        assert!(longest_queue(bursts.iter(), plan.wire_rate() * (1.0 / 0.7)) < 100_000);
        assert_eq!(late(&bursts[bursts.len() / 2..]), 0);
    }
}

#[test]
fn leases_due_in_weeks_hold_no_channels_once_they_end() {
    let mut bench =
        Bench::new(&[plan_with(60, 1.0, &on_request(Scheme::Merge))], BitRate::UNLIMITED);
    let is_seated = |directions: Directions| !directions.channels.unwrap().is_empty();
    for id in 0..63 {
        assert!(is_seated(bench.lease(id, 0, i32::MAX - 10_000 * id as i32)));
    }
    assert!(!is_seated(bench.lease(63, 0, 5000)), "every stream's channel is taken");
    (0..64).for_each(|id| bench.end_lease(id));
    bench.run(5);
    assert!(is_seated(bench.lease(64, 0, 5000)));
}

#[test]
fn an_overdue_lease_is_sent_just_what_can_still_be_on_time() {
    for scheme in [Scheme::Demand, Scheme::Merge] {
        let plan = plan_with(60, 1.0, &on_request(scheme));
        let mut bench = Bench::new(std::slice::from_ref(&plan), BitRate::UNLIMITED);
        bench.lease(0, 0, i32::MIN);
        bench.lease(1, u32::MAX, 0);
        assert_eq!(bench.run(5), []);

        bench.lease(2, 0, -30_000);
        let bursts = bench.run(40);
        let sent: Vec<_> =
            bursts.iter().filter(|(_, it)| it.last).map(|(_, it)| it.frame).collect();
        let first = plan.timeline().play_time(sent[0]).as_millis();
        assert!((30_000..31_000).contains(&first), "{scheme}: {first}");
        assert_eq!(sent.len(), plan.timeline().play_order().len() - sent[0].as_usize());
    }
}

#[test]
fn a_lease_that_is_slowed_down_frees_the_difference_at_once_and_still_gets_each_frame_once() {
    let plan = plan_with(60, 1.0, &on_request(Scheme::Demand));
    let mut bench = Bench::new(std::slice::from_ref(&plan), BitRate::UNLIMITED);
    let terms = Terms { due_in_ms: 1000, ..Terms::default() };
    let fast = Renewal::new(terms, Speed::from(2.0));
    bench.scheduler.handle_renewal(bench.now, TitleKey(0), LeaseId(0), fast);
    let frames = |bursts: Vec<(Moment, Burst)>| -> Vec<_> {
        bursts.into_iter().filter(|(_, it)| it.last).map(|(_, it)| it.frame).collect()
    };
    let before = frames(bench.run(5));
    bench.lease(0, 8000, 0);
    let (next, rest) = (frames(bench.run(2)), frames(bench.run(60)));
    let count = plan.timeline().play_order().len();
    assert!(next.len() <= count * 2 / 60 + 2, "{} of {count} frames", next.len());
    let mut all = [before, next, rest].concat();
    all.sort();
    assert!(all == plan.timeline().play_order(), "{} of {count} frames", all.len());
}

#[test]
fn demand_beyond_the_cap_does_not_pile_frames_up() {
    for scheme in [Scheme::Demand, Scheme::Merge] {
        let plan = plan_with(20, 1.0, &on_request(scheme));
        let mut bench = Bench::new(&[plan], BitRate::from_bps(1e6));
        for id in 0..600 {
            bench.lease(id, 0, 2000);
            bench.run(1);
            id.checked_sub(22).into_iter().for_each(|id| bench.end_lease(id));
        }
        (0..600).for_each(|id| bench.end_lease(id));
        bench.run(60);
        assert_eq!(bench.run(1).len(), 0, "{scheme}");
    }
}

#[test]
fn a_slow_stream_has_time_for_its_parity() {
    let loss = Some(fuzzycast_common::units::Share::percent(10));
    let plan = plan_with(120, 0.02, &SchemeOptions { loss, ..on_request(Scheme::Merge) });
    let mut bench = Bench::new(std::slice::from_ref(&plan), BitRate::UNLIMITED);
    bench.lease(0, 0, plan.wait().as_millis() as i32);
    let bursts = bench.run(400);
    assert_eq!(bursts.iter().filter(|(_, it)| it.last).count(), plan.timeline().play_order().len());
    assert_eq!(late(&bursts), 0);
}
