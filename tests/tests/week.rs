//! The sender's core and its viewers' cores, for a week of virtual time. It has a binary to itself,
//! since it counts every allocation in the process.

use std::alloc::System;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{ChannelSet, Scheme};
use fuzzycast_common::lease::{LEASE_TIME, LeaseId};
use fuzzycast_common::title::{FrameIndex, Layout, PacketSize, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime, Share};
use fuzzycast_receiver::viewer::{LeaseRequest, PacketSet, ReaderId, Start, Via, Viewer};
use fuzzycast_sender::schedule::{Burst, Scheduler, Search, TitleKey};
use fuzzycast_sender::scheme::{ClientRate, SchemeOptions, TitlePlan};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const HOUR: Duration = Duration::from_secs(3600);
const READER: ReaderId = ReaderId(0);
/// Each scheme, with a client rate. Merge snoops at 3 and skims at 1.5; OPB stops idle channels at 10.
const KINDS: [(Scheme, f64); 7] = [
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

/// A few minutes in the smallest frames, at a rate that varies about one frame in three seconds.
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

    let (scheme, factor) = KINDS[seed as usize % KINDS.len()];
    let mut options = SchemeOptions::new(scheme, Duration::from_secs(rng.u64(10..30)));
    options.client_rate = Some(ClientRate::Times(factor));
    options.stop_idle = factor == 10.0;
    options.loss = (seed % 2 == 1).then(|| Share::percent(2));
    TitlePlan::new(Arc::new(timeline), &options).unwrap()
}

struct Title {
    key: TitleKey,
    plan: TitlePlan,
}

/// A viewer who waits, on a link that loses a packet only where parity can make up for it.
struct Guest {
    title: TitleKey,
    plan: TitlePlan,
    viewer: Viewer,
    /// The channels on which it heard the first packet of the frame in progress.
    hearing: ChannelSet,
    /// The frame that its player takes next.
    next: FrameIndex,
    lease: Option<LeaseId>,
    /// When it is switched off without a word.
    vanishes: Moment,
}

impl Guest {
    fn arrive(now: Moment, title: &Title, rng: &mut fastrand::Rng) -> Self {
        let (plan, layout) = (title.plan.clone(), title.plan.timeline().layout());
        let (pickup, layers) = (plan.pickup(), plan.layers().clone());
        let mut viewer = Viewer::new(layout, pickup, layers, PacketSize::FULL, rng.u64(..));
        // Without a timeline it fetches nothing, so the broadcast alone must be on time.
        if pickup.leased {
            viewer.handle_timeline(Arc::clone(plan.timeline()));
        }
        let next = FrameIndex(0);
        viewer.handle_open(
            now,
            READER,
            next..FrameIndex(layout.frame_count()),
            Start::After(plan.wait()),
        );
        let vanishes = if rng.u8(..4) == 0 {
            now + Duration::from_secs(rng.u64(..120))
        } else {
            Moment::NEVER
        };
        let hearing = ChannelSet::default();
        Self { title: title.key, plan, viewer, hearing, next, lease: None, vanishes }
    }

    /// Says whether a frame has come.
    fn hear(&mut self, now: Moment, burst: &Burst) -> bool {
        let Burst { frame, channel, .. } = *burst;
        let joined = self.viewer.channels(now).contains(channel);
        let whole = joined && (burst.packets.start == 0 || self.hearing.contains(channel));
        self.hearing.set(channel, whole);
        if !(whole && burst.last && self.viewer.wants(frame)) {
            return false;
        }
        if let Some(stripe) = self.plan.stripe(frame) {
            let places = PacketSet::run(0..stripe.carried_by(frame));
            self.viewer.handle_parity(now, stripe, frame, places);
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

    /// The player takes every frame that is here and due.
    fn play(&mut self, now: Moment) {
        while self.viewer.holds(self.next)
            && self.viewer.deadline(READER, self.plan.timeline().play_time(self.next)) <= Some(now)
        {
            self.next = self.next.next();
            self.viewer.handle_progress(now, READER, self.next);
        }
    }

    /// Does what a receiver would. The store and the sender answer at once.
    fn attend(&mut self, now: Moment, scheduler: &mut Scheduler, figures: &mut Figures) {
        self.play(now);
        while self.viewer.poll_partial_frame(now).is_some() {}
        while let Some(mend) = self.viewer.poll_recovery() {
            mend.wanted.iter().for_each(|frame| self.accept(now, *frame, Via::Multicast));
            self.viewer.handle_recovery_end(&mend);
            figures.mends += 1;
        }
        while let Some(fetch) = self.viewer.poll_fetch(now) {
            let frames = fetch.frames().start.0..fetch.frames().end.0;
            frames.for_each(|frame| self.accept(now, FrameIndex(frame), Via::Unicast));
            self.viewer.handle_fetch_end(now, &fetch);
        }
        // This is how it learns which layers to ask for.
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

/// What has happened, to show that all of it did.
#[derive(Debug, Default)]
struct Figures {
    finished: u32,
    vanished: u32,
    /// Viewers whose titles were taken off the air.
    cut_off: u32,
    mends: u32,
    /// Apart from hybrid's prefixes, which are meant to be fetched.
    unicast_bytes: u64,
}

struct World {
    now: Moment,
    scheduler: Scheduler,
    titles: Vec<Title>,
    guests: Vec<Guest>,
    /// The leases of viewers who have vanished, with when each runs out.
    orphans: Vec<(Moment, TitleKey, LeaseId)>,
    rng: fastrand::Rng,
    figures: Figures,
}

impl World {
    fn add_title(&mut self, seed: u64) {
        let plan = plan(seed);
        self.titles.push(Title { key: self.scheduler.add_title(self.now, plan.clone()), plan });
    }

    fn remove_title(&mut self, place: usize) {
        let key = self.titles.remove(place).key;
        self.scheduler.remove_title(key);
        self.orphans.retain(|(_, title, _)| *title != key);
        for guest in self.guests.extract_if(.., |guest| guest.title == key) {
            assert_eq!(guest.viewer.tally().stalls, 0, "{:?}", guest.plan.options());
            self.figures.cut_off += 1;
        }
    }

    /// Sends until `until`, or until a frame reaches some viewer.
    fn broadcast(&mut self, until: Moment) {
        let mut heard = false;
        while !heard && self.now < until {
            self.now = self.scheduler.next_wake().clamp(self.now, until);
            while let Some(burst) = self.scheduler.poll_burst(self.now) {
                assert!(!burst.is_late(self.now), "{burst:?} at {:?}", self.now);
                for guest in self.guests.iter_mut().filter(|guest| guest.title == burst.title) {
                    heard |= guest.hear(self.now, &burst);
                }
            }
        }
    }

    fn run_until(&mut self, end: Moment) {
        while self.now < end {
            self.attend();
            let expiries = self.orphans.iter().map(|(at, ..)| *at);
            let wakes = self.guests.iter().map(Guest::next_wake).chain(expiries);
            self.broadcast(wakes.fold(end, Moment::min));
        }
    }

    fn attend(&mut self) {
        let Self { now, scheduler, guests, orphans, figures, .. } = self;
        guests.iter_mut().for_each(|guest| guest.attend(*now, scheduler, figures));
        let is_gone = |guest: &mut Guest| guest.viewer.has_everything() || guest.vanishes <= *now;
        for guest in guests.extract_if(.., is_gone) {
            let (tally, options) = (guest.viewer.tally(), guest.plan.options());
            assert_eq!(tally.stalls, 0, "at {now:?} under {options:?}");
            let finished = guest.viewer.has_everything();
            *(if finished { &mut figures.finished } else { &mut figures.vanished }) += 1;
            if options.scheme() != Scheme::Hybrid {
                figures.unicast_bytes += tally.unicast_bytes;
            }
            let expiry = if finished { *now } else { *now + LEASE_TIME };
            orphans.extend(guest.lease.map(|lease| (expiry, guest.title, lease)));
        }
        for (_, title, lease) in orphans.extract_if(.., |(at, ..)| *at <= *now) {
            scheduler.handle_lease_end(*now, title, lease);
        }
    }

    /// Viewers come for an hour, this far apart on average.
    fn run_hour(&mut self, gap: Duration) {
        let end = self.now + HOUR;
        loop {
            let arrival = self.now + gap.mul_f64(-(1.0 - self.rng.f64()).ln());
            self.run_until(arrival.min(end));
            if arrival >= end {
                return;
            }
            let title = &self.titles[self.rng.usize(..self.titles.len())];
            self.guests.push(Guest::arrive(self.now, title, &mut self.rng));
        }
    }

    /// Each hour a new title comes, and one of the last two goes. The day ends with an empty house
    /// and just the titles that it began with, so that one midnight's heap compares with another's.
    fn run_day(&mut self, day: u64) {
        let standing = self.titles.len();
        for hour in 0..23 {
            if self.titles.len() == standing + 2 {
                let place = standing + self.rng.usize(..2);
                self.remove_title(place);
            }
            self.add_title(day * 24 + hour);
            self.run_hour(Duration::from_secs(if hour == 20 { 10 } else { 150 }));
        }
        self.run_until(self.now + HOUR);
        assert!(self.guests.is_empty(), "a viewer has been left waiting");
        (0..2).for_each(|_| self.remove_title(standing));
    }
}

#[test]
fn a_week_of_changing_titles_and_viewers_grows_no_heap_and_misses_no_deadline() {
    /// Tables keep the size of their busiest moment. Four bytes for each viewer would be more.
    const MARGIN: usize = 8 << 10;

    let (now, rng) = (Moment::ZERO, fastrand::Rng::with_seed(1));
    let scheduler = Scheduler::new(now, PacketSize::FULL, BitRate::UNLIMITED, Search::default());
    let (titles, guests, orphans, figures) = Default::default();
    let mut world = World { now, scheduler, titles, guests, orphans, rng, figures };
    // One of each kind stays all week, so that whatever a title gathers is not dropped with it.
    (0..KINDS.len() as u64).for_each(|seed| world.add_title(seed));

    let midnights = [1, 2, 3, 4, 5, 6, 7].map(|day| {
        world.run_day(day);
        live_bytes()
    });

    let figures = world.figures;
    println!("{figures:?}, and at each midnight {midnights:?} bytes");
    assert!(midnights[6] <= midnights[1] + MARGIN);
    assert!(figures.finished > 3000 && figures.vanished > 1000);
    assert!(figures.cut_off > 10 && figures.mends > 1000);
    assert_eq!(figures.unicast_bytes, 0, "a frame that was promised had to be fetched");
}
