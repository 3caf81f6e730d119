//! Runs the sender's scheduler and many viewers for a week of virtual time, to find leaks and missed deadlines.
//! This test has a binary to itself, since it counts every allocation in the process.

use std::alloc::System;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{ChannelSet, Scheme};
use fuzzycast_common::lease::{LEASE_TIME, LeaseId};
use fuzzycast_common::title::{FrameIndex, Layout, PacketSize, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime, Share};
use fuzzycast_receiver::viewer::{LeaseRequest, PacketSet, ReaderId, Start, Via, Viewer};
use fuzzycast_sender::schedule::{Burst, Scheduler, Search, TitleKey};
use fuzzycast_sender::scheme::{ClientRate, PlanOptions, TitlePlan};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const HOUR: Duration = Duration::from_secs(3600);
const READER: ReaderId = ReaderId(0);
/// Each scheme, with a client rate as a multiple of the title's. `merge` snoops at 3 and skims at 1.5.
/// The `opb` title with a rate of 10 also gets `stop_idle`.
const SCHEMES: [(Scheme, f64); 7] = [
    (Scheme::Fuzzycast, 3.0),
    (Scheme::Demand, 3.0),
    (Scheme::Hybrid, 3.0),
    (Scheme::Merge, 3.0),
    (Scheme::Merge, 1.5),
    (Scheme::Opb, 12.0),
    (Scheme::Opb, 10.0),
];

fn live_bytes() -> usize {
    let stats = HEAP.stats();
    stats.bytes_allocated - stats.bytes_deallocated
}

/// Plans a title of a few minutes in the smallest frames, each of which plays for 2 to 4 s.
fn plan(seed: u64) -> TitlePlan {
    let mut rng = fastrand::Rng::with_seed(seed);
    let frame_bytes = Layout::new(1, 2).unwrap().frame_bytes() as u64;
    let layout = Layout::new(frame_bytes * rng.u64(40..80) - rng.u64(..frame_bytes), 2).unwrap();
    let mut end = 0;
    let play_time = |_| {
        let start = end;
        end += rng.u32(2000..4000);
        PlayTime::from_millis(start)
    };
    let times = layout.frames().map(play_time).collect();
    let timeline = Timeline::new(layout, PlayTime::from_millis(end), times).unwrap();

    let (scheme, factor) = SCHEMES[seed as usize % SCHEMES.len()];
    let mut options = PlanOptions::new(scheme, Duration::from_secs(rng.u64(10..30)));
    options.client_rate = Some(ClientRate::Times(factor));
    options.stop_idle = factor == 10.0;
    options.loss = (seed % 2 == 1).then(|| Share::percent(2));
    TitlePlan::for_title(Arc::new(timeline), &options).unwrap()
}

struct WeekTitle {
    key: TitleKey,
    plan: TitlePlan,
}

/// A receiver of one title, which starts after the wait. It loses a packet only where parity can recover it.
struct VirtualReceiver {
    title: TitleKey,
    plan: TitlePlan,
    viewer: Viewer,
    /// The channels on which it has been joined since the first packet of the frame that is being sent.
    receiving: ChannelSet,
    /// The frame that its player takes next.
    next: FrameIndex,
    lease: Option<LeaseId>,
    /// When it is switched off without ending its lease.
    vanishes: Moment,
}

impl VirtualReceiver {
    fn arrive(now: Moment, title: &WeekTitle, rng: &mut fastrand::Rng) -> Self {
        let (plan, layout) = (title.plan.clone(), title.plan.timeline().layout());
        let scheme = plan.scheme_info();
        let layers = plan.layers().clone();
        let mut viewer = Viewer::new(layout, scheme, layers, PacketSize::FULL, rng.u64(..));
        // A viewer without a timeline fetches nothing, so an always-on broadcast must be on time by itself.
        if scheme.leased {
            viewer.handle_timeline(Arc::clone(plan.timeline()));
        }
        let next = FrameIndex(0);
        let frames = next..FrameIndex(layout.frame_count());
        viewer.handle_open(now, READER, frames, Start::After(plan.wait()));
        let stay = (rng.u8(..4) == 0).then(|| Duration::from_secs(rng.u64(..120)));
        let vanishes = stay.map_or(Moment::NEVER, |stay| now + stay);
        let receiving = ChannelSet::default();
        Self { title: title.key, plan, viewer, receiving, next, lease: None, vanishes }
    }

    /// Receives a burst, if joined to its channel. Returns whether it ended a frame that the viewer wanted.
    fn receive(&mut self, now: Moment, burst: &Burst) -> bool {
        let Burst { frame, channel, .. } = *burst;
        let joined = self.viewer.channels(now).contains(channel);
        let whole = joined && (burst.packets.start == 0 || self.receiving.contains(channel));
        self.receiving.set(channel, whole);
        if !(whole && burst.last && self.viewer.wants(frame)) {
            return false;
        }
        if let Some(stripe) = self.plan.stripe(frame) {
            let places = PacketSet::run(0..stripe.carried_by(frame));
            self.viewer.handle_parity(now, stripe, frame, places);
            // Lose the first packet of each stripe, if its frame carries parity.
            if frame == stripe.span().start && !places.is_empty() {
                let len = self.plan.timeline().layout().record_len(frame);
                let all_but_the_first = PacketSet::run(1..PacketSize::FULL.count(len));
                self.viewer.handle_packets(now, frame, all_but_the_first, Via::Multicast);
                return true;
            }
        }
        self.accept(now, frame, Via::Multicast);
        true
    }

    fn accept(&mut self, now: Moment, frame: FrameIndex, via: Via) {
        self.play(now);
        self.viewer.handle_frame(now, frame, self.plan.timeline().play_time(frame), via);
    }

    /// Plays every frame that has arrived and is due.
    fn play(&mut self, now: Moment) {
        while self.viewer.holds(self.next)
            && self.viewer.deadline(READER, self.plan.timeline().play_time(self.next)) <= Some(now)
        {
            self.next = self.next.next();
            self.viewer.handle_progress(now, READER, self.next);
        }
    }

    /// Does the work of a receiver's threads for the viewer. The store and the sender answer at once.
    fn poll(&mut self, now: Moment, scheduler: &mut Scheduler, counts: &mut EventCounts) {
        self.play(now);
        while self.viewer.poll_partial_frame(now).is_some() {}
        while let Some(recovery) = self.viewer.poll_recovery() {
            for frame in &recovery.wanted {
                self.accept(now, *frame, Via::Multicast);
            }
            self.viewer.handle_recovery_end(&recovery);
            counts.recoveries += 1;
        }
        while let Some(fetch) = self.viewer.poll_fetch(now) {
            for frame in fetch.frames().start.0..fetch.frames().end.0 {
                self.accept(now, FrameIndex(frame), Via::Unicast);
            }
            self.viewer.handle_fetch_end(now, &fetch);
        }
        // This call also updates which layers the viewer asks for in its lease.
        self.viewer.channels(now);
        while let Some(request) = self.viewer.poll_lease(now) {
            let (id, directions) = match request {
                LeaseRequest::Renew(id, terms) => {
                    (id, Some(scheduler.handle_lease(now, self.title, id, terms)))
                }
                LeaseRequest::End(id) => {
                    scheduler.handle_lease_end(now, self.title, id);
                    (id, None)
                }
            };
            self.lease = directions.map(|_| id);
            self.viewer.handle_lease_answer(now, id, directions);
        }
    }

    fn next_wake(&self) -> Moment {
        self.viewer.next_wake().min(self.vanishes)
    }
}

/// How often each kind of event has happened, to show that the week exercised all of them.
#[derive(Debug, Default)]
struct EventCounts {
    finished: u32,
    vanished: u32,
    /// Viewers whose titles were removed while they watched.
    cut_off: u32,
    /// Stripes that were recovered from parity.
    recoveries: u32,
    /// Bytes fetched under all schemes but `hybrid`, whose prefixes are meant to be fetched.
    unicast_bytes: u64,
}

struct WeekSimulation {
    now: Moment,
    scheduler: Scheduler,
    titles: Vec<WeekTitle>,
    receivers: Vec<VirtualReceiver>,
    /// Leases to be ended, each with its time: at once if its viewer finished, or when it runs out if it vanished.
    ending_leases: Vec<(Moment, TitleKey, LeaseId)>,
    rng: fastrand::Rng,
    counts: EventCounts,
}

impl WeekSimulation {
    fn add_title(&mut self, seed: u64) {
        let plan = plan(seed);
        self.titles.push(WeekTitle { key: self.scheduler.add_title(self.now, plan.clone()), plan });
    }

    fn remove_title(&mut self, place: usize) {
        let key = self.titles.remove(place).key;
        self.scheduler.remove_title(key);
        self.ending_leases.retain(|(_, title, _)| *title != key);
        for receiver in self.receivers.extract_if(.., |receiver| receiver.title == key) {
            assert_eq!(receiver.viewer.stats().stalls, 0, "{:?}", receiver.plan.plan_options());
            self.counts.cut_off += 1;
        }
    }

    /// Sends until `until`, or until a frame reaches some viewer.
    fn broadcast(&mut self, until: Moment) {
        let mut has_delivered = false;
        while !has_delivered && self.now < until {
            self.now = self.scheduler.next_wake().clamp(self.now, until);
            while let Some(burst) = self.scheduler.poll_burst(self.now) {
                assert!(!burst.is_late(self.now), "{burst:?} at {:?}", self.now);
                for receiver in self.receivers.iter_mut().filter(|it| it.title == burst.title) {
                    has_delivered |= receiver.receive(self.now, &burst);
                }
            }
        }
    }

    fn run_until(&mut self, end: Moment) {
        while self.now < end {
            self.poll_receivers();
            let expiries = self.ending_leases.iter().map(|(at, ..)| *at);
            let wakes = self.receivers.iter().map(VirtualReceiver::next_wake).chain(expiries);
            self.broadcast(wakes.fold(end, Moment::min));
        }
    }

    /// Polls every receiver, removes those that have finished or vanished, and ends the leases that are due.
    fn poll_receivers(&mut self) {
        let Self { now, scheduler, receivers, ending_leases, counts, .. } = self;
        for receiver in receivers.iter_mut() {
            receiver.poll(*now, scheduler, counts);
        }
        let is_gone = |it: &mut VirtualReceiver| it.viewer.has_everything() || it.vanishes <= *now;
        for receiver in receivers.extract_if(.., is_gone) {
            let (stats, options) = (receiver.viewer.stats(), receiver.plan.plan_options());
            assert_eq!(stats.stalls, 0, "at {now:?} under {options:?}");
            let finished = receiver.viewer.has_everything();
            counts.finished += u32::from(finished);
            counts.vanished += u32::from(!finished);
            if options.scheme() != Scheme::Hybrid {
                counts.unicast_bytes += stats.unicast_bytes;
            }
            let expiry = if finished { *now } else { *now + LEASE_TIME };
            ending_leases.extend(receiver.lease.map(|lease| (expiry, receiver.title, lease)));
        }
        for (_, title, lease) in ending_leases.extract_if(.., |(at, ..)| *at <= *now) {
            scheduler.handle_lease_end(*now, title, lease);
        }
    }

    /// Runs an hour in which viewers arrive as a Poisson process, `gap` apart on average.
    fn run_hour(&mut self, gap: Duration) {
        let end = self.now + HOUR;
        loop {
            let arrival = self.now + gap.mul_f64(-(1.0 - self.rng.f64()).ln());
            self.run_until(arrival.min(end));
            if arrival >= end {
                return;
            }
            let title = &self.titles[self.rng.usize(..self.titles.len())];
            self.receivers.push(VirtualReceiver::arrive(self.now, title, &mut self.rng));
        }
    }

    /// Each hour a title is added, and one of the two added before it is removed. The day ends with no viewers
    /// and only the titles that it began with, so that the heap can be compared from one midnight to the next.
    fn run_day(&mut self, day: u64) {
        let permanent = self.titles.len();
        for hour in 0..23 {
            if self.titles.len() == permanent + 2 {
                let place = permanent + self.rng.usize(..2);
                self.remove_title(place);
            }
            self.add_title(day * 24 + hour);
            self.run_hour(Duration::from_secs(if hour == 20 { 10 } else { 150 }));
        }
        self.run_until(self.now + HOUR);
        assert!(self.receivers.is_empty(), "a viewer has been left waiting");
        self.remove_title(permanent);
        self.remove_title(permanent);
    }
}

#[test]
fn a_week_of_changing_titles_and_viewers_grows_no_heap_and_misses_no_deadline() {
    /// Bytes by which the heap may grow from the second midnight to the last, since tables keep their peak capacity.
    /// A leak of four bytes for each viewer would exceed this.
    const MARGIN: usize = 8 << 10;

    let now = Moment::ZERO;
    let mut simulation = WeekSimulation {
        now,
        scheduler: Scheduler::new(now, PacketSize::FULL, BitRate::UNLIMITED, Search::default()),
        titles: Vec::new(),
        receivers: Vec::new(),
        ending_leases: Vec::new(),
        rng: fastrand::Rng::with_seed(1),
        counts: EventCounts::default(),
    };
    // A title under each scheme stays all week, so that a leak inside a title is not freed by its removal.
    for seed in 0..SCHEMES.len() as u64 {
        simulation.add_title(seed);
    }

    let midnights = [1, 2, 3, 4, 5, 6, 7].map(|day| {
        simulation.run_day(day);
        live_bytes()
    });

    let counts = simulation.counts;
    println!("{counts:?}, and at each midnight {midnights:?} bytes");
    assert!(midnights[6] <= midnights[1] + MARGIN);
    assert!(counts.finished > 3000 && counts.vanished > 1000);
    assert!(counts.cut_off > 10 && counts.recoveries > 1000);
    assert_eq!(counts.unicast_bytes, 0, "a frame that was promised had to be fetched");
}
