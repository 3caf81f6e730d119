//! Tests of the scheduler with its calendar, pacer and schemes, in virtual time.

use std::collections::BTreeSet;
use std::sync::Arc;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{PlayTime, Share};

use super::*;
use crate::scheme::PlanOptions;

fn plan(seconds: u32, megabits: f64, wait: u64) -> TitlePlan {
    plan_with(seconds, megabits, &PlanOptions::new(Scheme::Fuzzycast, Duration::from_secs(wait)))
}

pub(crate) fn plan_with(seconds: u32, megabits: f64, options: &PlanOptions) -> TitlePlan {
    let duration = Duration::from_secs(seconds.into());
    let size = BitRate::from_bps(megabits * 1e6).bytes_in(duration);
    let layout = Layout::choose(size, duration, Layout::FRAME_TIME).unwrap();
    let timeline = Timeline::constant_rate(layout, PlayTime::from(duration)).unwrap();
    TitlePlan::for_title(Arc::new(timeline), options).unwrap()
}

fn options(scheme: Scheme) -> PlanOptions {
    PlanOptions::new(scheme, Duration::from_secs(5))
}

const NO_CAP: BitRate = BitRate::UNLIMITED;

/// A burst, and when it was sent.
type Sent = (Moment, Burst);

struct TestSender {
    scheduler: Scheduler,
    now: Moment,
    /// If set, every sleep lasts for the scheduler's sleep slack, and then for a random time up to this much longer.
    oversleep: Option<(Duration, fastrand::Rng)>,
}

impl TestSender {
    fn new<'a>(plans: impl IntoIterator<Item = &'a TitlePlan>, max_rate: BitRate) -> Self {
        let now = Moment::ZERO;
        let mut scheduler = Scheduler::new(now, PacketSize::FULL, max_rate, Search::default());
        for plan in plans {
            scheduler.add_title(now, plan.clone());
        }
        Self { scheduler, now, oversleep: None }
    }

    /// Takes a lease on the first title.
    fn lease(&mut self, id: u64, position_ms: u32, due_in_ms: i32) -> Directions {
        let terms = Terms { position_ms, due_in_ms, ..Terms::default() };
        self.scheduler.handle_lease(self.now, TitleKey(0), LeaseId(id), terms)
    }

    fn end_lease(&mut self, id: u64) {
        self.scheduler.handle_lease_end(self.now, TitleKey(0), LeaseId(id));
    }

    fn run(&mut self, seconds: u64) -> Vec<Sent> {
        let end = self.now + Duration::from_secs(seconds);
        let mut bursts = Vec::new();
        while self.now < end {
            if let Some(burst) = self.scheduler.poll_burst(self.now) {
                bursts.push((self.now, burst));
                continue;
            }
            self.now = self.scheduler.next_wake();
            if let Some((most, rng)) = &mut self.oversleep {
                self.now += self.scheduler.pacer.sleep_slack() + most.mul_f64(rng.f64().powi(8));
            }
        }
        bursts
    }
}

/// The longest that the queue of a port with this speed gets, in bytes.
fn longest_queue<'a>(bursts: impl Iterator<Item = &'a Sent>, speed: BitRate) -> u64 {
    let (mut empty_at, mut longest) = (Moment::ZERO, 0);
    for (now, burst) in bursts {
        empty_at = empty_at.max(*now) + speed.time_for(burst.wire_bytes);
        longest = longest.max(speed.bytes_in(empty_at - *now));
    }
    longest
}

fn late_count(bursts: &[Sent]) -> usize {
    bursts.iter().filter(|(now, burst)| burst.is_late(*now)).count()
}

/// The frames whose last bursts are among these.
fn frames(bursts: &[Sent]) -> Vec<FrameIndex> {
    bursts.iter().filter(|(_, burst)| burst.last).map(|(_, burst)| burst.frame).collect()
}

fn of_title(bursts: &[Sent], key: usize) -> impl Iterator<Item = &Sent> {
    bursts.iter().filter(move |(_, burst)| burst.title.as_usize() == key)
}

fn library() -> [TitlePlan; 5] {
    let titles = [(600, 4.0, 10), (900, 4.0, 10), (30, 1.1, 3), (120, 20.0, 3), (300, 0.2, 30)];
    titles.map(|(seconds, megabits, wait)| plan(seconds, megabits, wait))
}

#[test]
fn no_title_overflows_a_64_kb_queue_at_70_percent_of_the_ports_speed() {
    let plans = library();
    let bursts = TestSender::new(&plans, NO_CAP).run(600);
    assert_eq!(late_count(&bursts), 0);
    let port = |plan: &TitlePlan| plan.wire_rate() * (1.0 / 0.7);
    for (key, plan) in plans.iter().enumerate() {
        let queue = longest_queue(of_title(&bursts, key), port(plan));
        assert!(queue < 64_000, "title {key}: {queue}");
    }
    let queue = longest_queue(bursts.iter(), plans.iter().map(port).sum());
    assert!(queue < 64_000, "all titles: {queue}");
}

#[test]
fn a_sender_that_uses_its_sleep_slack_wakes_seldom_and_overflows_no_queue() {
    let titles = 20;
    // Each title's rate, the longest oversleep in microseconds, and whether all titles pass one port.
    let cases = [(8.0, 100, true), (25.0, 50, true), (25.0, 1000, false), (100.0, 300, false)];
    for (megabits, oversleep, short) in cases {
        let plans = vec![plan(60, megabits, 2); titles];
        let mut sender = TestSender::new(&plans, NO_CAP);
        sender.oversleep = Some((Duration::from_micros(oversleep), fastrand::Rng::with_seed(1)));
        if short {
            sender.scheduler.pacer.keep_bursts_short();
        }
        let (bursts, port) = (sender.run(10), plans[0].wire_rate() * (1.0 / 0.7));
        assert_eq!(late_count(&bursts), 0, "{megabits}");
        let queue = if short {
            longest_queue(bursts.iter(), port * titles as f64)
        } else {
            (0..titles).map(|key| longest_queue(of_title(&bursts, key), port)).max().unwrap()
        };
        assert!(queue < 64_000, "{megabits}: {queue}");
        let wakes = bursts.chunk_by(|a, b| a.0 == b.0).count();
        assert!(short || wakes * 5 < bursts.len(), "{wakes} for {}", bursts.len());
    }
}

#[test]
fn a_sender_that_is_preempted_while_it_sends_overflows_no_queue() {
    // The pacer assumes that all titles pass one port if their total is under a gigabit.
    for (titles, megabits, one_port) in [(20, 25.0, false), (20, 4.0, true), (1, 4.0, true)] {
        let plans = vec![plan(60, megabits, 2); titles];
        let TestSender { mut scheduler, mut now, .. } = TestSender::new(&plans, NO_CAP);
        let (mut rng, mut bursts) = (fastrand::Rng::with_seed(1), Vec::new());
        while now < Moment::ZERO + Duration::from_secs(10) {
            let batch: Vec<_> = std::iter::from_fn(|| scheduler.poll_burst(now)).collect();
            if rng.u32(..500) == 0 {
                now += Duration::from_millis(5).mul_f64(rng.f64());
            }
            scheduler.pacer.handle_departure(now);
            bursts.extend(batch.into_iter().map(|burst| (now, burst)));
            if scheduler.next_wake() > now {
                now = scheduler.next_wake() + scheduler.pacer.sleep_slack();
            }
        }
        let received = bursts.iter().filter(|(_, burst)| one_port || burst.title == TitleKey(0));
        let port = plans[0].wire_rate() * (if one_port { titles as f64 } else { 1.0 } / 0.7);
        let queue = longest_queue(received, port);
        assert!(queue < 64_000, "{titles} of {megabits}: {queue}");
        assert_eq!(late_count(&bursts), 0);
    }
}

#[test]
fn every_frame_is_reported_as_upcoming_before_it_is_sent() {
    for scheme in [Scheme::Fuzzycast, Scheme::Demand, Scheme::Merge, Scheme::Opb] {
        let mut sender = TestSender::new(&[plan_with(60, 1.0, &options(scheme))], NO_CAP);
        let (mut reported, mut sent) = (Vec::new(), 0);
        sender.lease(0, 0, 2000);
        while sender.now < Moment::ZERO + Duration::from_secs(30) {
            let upcoming = sender.scheduler.poll_upcoming(sender.now + Duration::from_secs(1));
            reported.extend(upcoming.map(|(_, frame)| frame));
            match sender.scheduler.poll_burst(sender.now) {
                Some(burst) if burst.last => {
                    let place = reported.iter().position(|it| *it == burst.frame);
                    reported.remove(place.expect("the frame was reported"));
                    sent += 1;
                }
                Some(_) => {}
                None => sender.now = sender.scheduler.next_wake(),
            }
        }
        assert!(sent > 200 && reported.len() < sent / 5, "{scheme}: {sent}, {}", reported.len());
    }
}

#[test]
fn a_tight_rate_cap_holds_and_makes_no_frame_late() {
    let plans = library();
    let needed: BitRate = plans.iter().map(|plan| plan.wire_rate()).sum();
    let cap = needed * RATE_MARGIN;
    let bursts = TestSender::new(&plans, cap).run(600);
    assert!(longest_queue(bursts.iter(), cap) < 50_000);
    assert_eq!(late_count(&bursts), 0);
}

#[test]
fn a_cap_that_is_too_low_does_not_pile_frames_up() {
    let plan = plan(30, 1.1, 3);
    let mut sender = TestSender::new([&plan], BitRate::from_bps(1e6));
    let bursts = sender.run(3000);
    let (now, burst) = bursts.last().unwrap();
    let whole_title = BitRate::from_bps(1e6).time_for(plan.timeline().layout().size());
    assert!(*now - burst.due < whole_title * 2);
}

#[test]
fn titles_come_and_go_without_disturbing_the_others() {
    let mut sender = TestSender::new(&library(), NO_CAP);
    sender.run(20);
    sender.scheduler.remove_title(TitleKey(1));
    let without = sender.run(20);
    assert_eq!(of_title(&without, 1).count(), 0);

    let newcomer = plan(10, 1.0, 2);
    let frames = newcomer.timeline().layout().frame_count();
    assert_eq!(sender.scheduler.add_title(sender.now, newcomer), TitleKey(1));
    let with = sender.run(12);
    let sent: BTreeSet<_> = of_title(&with, 1).map(|(_, burst)| burst.frame.0).collect();
    assert!(sent.into_iter().eq(0..frames));
    assert_eq!(late_count(&without) + late_count(&with), 0);
}

/// The most by which any transmission ends later than one period after the frame's previous one began. `began` has that
/// time for each frame, and a last entry for the transmission in progress, since `bursts` may start in its middle.
fn worst_lateness(plan: &TitlePlan, began: &mut [Moment], bursts: &[Sent]) -> Duration {
    let (start, began) = began.split_last_mut().unwrap();
    let mut worst = Duration::ZERO;
    for (now, burst) in bursts {
        *start = if burst.packets.start == 0 { *now } else { *start };
        if burst.last {
            let period = plan.wait() + plan.timeline().play_time(burst.frame).as_duration();
            worst = worst.max(*now - (began[burst.frame.as_usize()] + period));
            began[burst.frame.as_usize()] = *start;
        }
    }
    worst
}

#[test]
fn after_a_restart_or_a_suspension_no_frame_is_later_than_the_downtime_and_there_is_no_rush() {
    let plan = plan(300, 4.0, 5);
    for (restart, downtime) in [(true, 1), (true, 20), (false, 20)] {
        let mut sender = TestSender::new([&plan], NO_CAP);
        let mut began = vec![Moment::ZERO; plan.timeline().play_order().len() + 1];
        assert_eq!(worst_lateness(&plan, &mut began, &sender.run(100)), Duration::ZERO);
        sender.now += Duration::from_secs(downtime);
        if restart {
            let now = sender.now;
            let last_sent = |&at: &Moment| LastSent { ago: now - at, ever: at > Moment::ZERO };
            let history: Vec<_> = began.iter().map(last_sent).collect();
            sender.scheduler = Scheduler::new(now, PacketSize::FULL, NO_CAP, Search::default());
            sender.scheduler.resume_title(now, plan.clone(), Some(&history));
        }
        let bursts = sender.run(400);
        assert!(worst_lateness(&plan, &mut began, &bursts) <= Duration::from_secs(downtime));
        assert!(longest_queue(bursts.iter(), plan.wire_rate() * (1.0 / 0.7)) < 100_000);
        assert_eq!(late_count(&bursts[bursts.len() / 2..]), 0);
    }
}

#[test]
fn leases_due_in_weeks_hold_no_channels_once_they_end() {
    let mut sender = TestSender::new(&[plan_with(60, 1.0, &options(Scheme::Merge))], NO_CAP);
    let has_stream = |directions: Directions| !directions.channels.unwrap().is_empty();
    for id in 0..63 {
        assert!(has_stream(sender.lease(id, 0, i32::MAX - 10_000 * id as i32)));
    }
    assert!(!has_stream(sender.lease(63, 0, 5000)), "every stream's channel is taken");
    (0..64).for_each(|id| sender.end_lease(id));
    sender.run(5);
    assert!(has_stream(sender.lease(64, 0, 5000)));
}

#[test]
fn an_overdue_lease_is_sent_just_what_can_still_be_on_time() {
    for scheme in [Scheme::Demand, Scheme::Merge] {
        let plan = plan_with(60, 1.0, &options(scheme));
        let mut sender = TestSender::new([&plan], NO_CAP);
        sender.lease(0, 0, i32::MIN);
        sender.lease(1, u32::MAX, 0);
        assert_eq!(sender.run(5), []);

        sender.lease(2, 0, -30_000);
        let sent = frames(&sender.run(40));
        let first = plan.timeline().play_time(sent[0]).as_millis();
        assert!((30_000..31_000).contains(&first), "{scheme}: {first}");
        assert_eq!(sent.len(), plan.timeline().play_order().len() - sent[0].as_usize());
    }
}

#[test]
fn a_lease_that_is_slowed_down_frees_the_difference_at_once_and_still_gets_each_frame_once() {
    let plan = plan_with(60, 1.0, &options(Scheme::Demand));
    let mut sender = TestSender::new([&plan], NO_CAP);
    let terms = Terms { due_in_ms: 1000, ..Terms::default() };
    let fast = Renewal::new(terms, Speed::from(2.0));
    sender.scheduler.handle_renewal(sender.now, TitleKey(0), LeaseId(0), fast);
    let before = frames(&sender.run(5));
    sender.lease(0, 8000, 0);
    let (next, rest) = (frames(&sender.run(2)), frames(&sender.run(60)));
    let count = plan.timeline().play_order().len();
    assert!(next.len() <= count * 2 / 60 + 2, "{} of {count} frames", next.len());
    let mut all = [before, next, rest].concat();
    all.sort();
    assert!(all == plan.timeline().play_order(), "{} of {count} frames", all.len());
}

#[test]
fn demand_beyond_the_cap_does_not_pile_frames_up() {
    for scheme in [Scheme::Demand, Scheme::Merge] {
        let plan = plan_with(20, 1.0, &options(scheme));
        let mut sender = TestSender::new(&[plan], BitRate::from_bps(1e6));
        for id in 0..600 {
            sender.lease(id, 0, 2000);
            sender.run(1);
            if id >= 22 {
                sender.end_lease(id - 22);
            }
        }
        (0..600).for_each(|id| sender.end_lease(id));
        sender.run(60);
        assert_eq!(sender.run(1).len(), 0, "{scheme}");
    }
}

#[test]
fn a_slow_stream_has_time_for_its_parity() {
    let loss = Some(Share::percent(10));
    let plan = plan_with(120, 0.02, &PlanOptions { loss, ..options(Scheme::Merge) });
    let mut sender = TestSender::new([&plan], NO_CAP);
    sender.lease(0, 0, plan.wait().as_millis() as i32);
    let bursts = sender.run(400);
    assert_eq!(frames(&bursts).len(), plan.timeline().play_order().len());
    assert_eq!(late_count(&bursts), 0);
}
