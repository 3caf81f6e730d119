//! The sender's real core and many receivers' real cores, on a clock that jumps from event to event.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::lease::{Directions, LeaseId};
use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_receiver::store::{Store, Weightless};
use fuzzycast_receiver::viewer::{Fetch, LeaseRequest};
use fuzzycast_sender::schedule::{Burst, Scheduler, Search, TitleKey};

use super::Scenario;
use super::guest::{Experience, Guest, Transmission};
use crate::meter::Meter;

/// From a request until its answer is in.
const ROUND_TRIP: Duration = Duration::from_millis(10);
/// A viewer that has not finished after this many times the wait and the title gives up.
const PATIENCE: u32 = 20;

/// What a simulation came to.
pub(super) struct Outcome {
    pub(super) meter: Meter,
    pub(super) experiences: Vec<Experience>,
    pub(super) end: Moment,
}

enum Answer {
    Fetch(Fetch),
    Lease(LeaseId, Option<Directions>),
}

struct Seat {
    guest: Guest,
    /// Its place in the order of arrival.
    number: usize,
    /// The earliest of its entries in `World::wakes`.
    wake: Moment,
    lease: Option<LeaseId>,
}

struct World<'a> {
    scenario: &'a Scenario,
    now: Moment,
    scheduler: Scheduler,
    /// The title, while it is on the air. One that needs leases sleeps without them.
    key: Option<TitleKey>,
    leases: usize,
    /// For the frame in progress on each channel: when its first packet left, and its bytes so far.
    started: [(Moment, u64); Channel::COUNT as usize],
    /// The viewers who are still receiving, close together since every frame visits them all.
    seats: Vec<Seat>,
    /// Each viewer's place in `seats`, by number.
    places: Vec<Option<usize>>,
    wakes: BinaryHeap<Reverse<(Moment, usize)>>,
    answers: VecDeque<(Moment, usize, Answer)>,
    outcome: Outcome,
}

pub(super) fn run(scenario: &Scenario) -> Outcome {
    let mut scheduler =
        Scheduler::new(Moment::ZERO, PacketSize::FULL, BitRate::UNLIMITED, Search::default());
    let standing = !scenario.title.options().scheme().needs_leases();
    let key = standing.then(|| scheduler.add_title(Moment::ZERO, scenario.title.clone()));
    let outcome = Outcome { meter: Meter::default(), experiences: Vec::new(), end: Moment::ZERO };
    let started = [(Moment::ZERO, 0); Channel::COUNT as usize];
    let (now, leases, seats, places, wakes, answers) = Default::default();
    let mut world = World {
        scenario,
        now,
        scheduler,
        key,
        leases,
        started,
        seats,
        places,
        wakes,
        answers,
        outcome,
    };

    let last = scenario.arrivals.last().copied().unwrap_or_default();
    let give_up = last
        + (scenario.title.wait() + scenario.title.timeline().duration().as_duration()) * PATIENCE;
    while world.outcome.experiences.len() < scenario.arrivals.len() && world.now < give_up {
        world.step();
    }
    while !world.seats.is_empty() {
        world.retire(0);
    }
    Outcome { end: world.now, ..world.outcome }
}

impl World<'_> {
    fn step(&mut self) {
        let arrival =
            self.scenario.arrivals.get(self.places.len()).copied().unwrap_or(Moment::NEVER);
        let answer = self.answers.front().map_or(Moment::NEVER, |(at, ..)| *at);
        let wake = self.wakes.peek().map_or(Moment::NEVER, |Reverse((at, _))| *at);
        self.now = self.now.max(arrival.min(answer).min(wake).min(self.scheduler.next_wake()));

        while let Some(burst) = self.scheduler.poll_burst(self.now) {
            self.transmit(&burst);
        }
        if arrival <= self.now {
            self.admit();
        } else if answer <= self.now {
            self.answer();
        } else if wake <= self.now {
            self.wake();
        }
    }

    fn transmit(&mut self, burst: &Burst) {
        let timeline = self.scenario.title.timeline();
        self.outcome.meter.add_wire_bytes(burst.wire_bytes);
        self.outcome.meter.add_frame_bytes(self.now, burst.payload_bytes);
        let (started, bytes) = &mut self.started[burst.channel.as_usize()];
        if burst.packets.start == 0 {
            (*started, *bytes) = (self.now, 0);
        }
        *bytes += burst.payload_bytes;
        if burst.last {
            let (frame, channel) = (burst.frame, burst.channel);
            let packets = PacketSize::FULL.count(timeline.layout().record_len(frame));
            let sent = Transmission {
                frame,
                channel,
                bytes: *bytes,
                packets,
                stripe: self.scenario.title.stripe(frame),
                started: *started,
            };
            for place in (0..self.seats.len()).rev() {
                if self.seats[place].guest.hear(self.now, timeline, &sent) {
                    self.attend(place);
                }
            }
        }
    }

    fn admit(&mut self) {
        let (scenario, number) = (self.scenario, self.places.len());
        // Every viewer's disk does much the same, and modelling one takes longer than all else.
        let frame_bytes = scenario.title.timeline().layout().frame_bytes();
        let capacity = (scenario.store.memory.0 / frame_bytes as u64) as usize;
        let store = (number == 0).then(|| {
            Store::new(Weightless::new(frame_bytes), scenario.store.buffer_policy, capacity)
        });
        let guest = Guest::arrive(self.now, scenario, scenario.seed ^ (number as u64) << 20, store);
        self.places.push(Some(self.seats.len()));
        self.seats.push(Seat { guest, number, wake: Moment::NEVER, lease: None });
        self.attend(self.seats.len() - 1);
    }

    fn answer(&mut self) {
        let Some((_, number, answer)) = self.answers.pop_front() else { return };
        let Some(place) = self.places[number] else { return };
        let guest = &mut self.seats[place].guest;
        match answer {
            Answer::Fetch(fetch) => {
                let bytes = guest.receive(self.now, self.scenario.title.timeline(), &fetch);
                self.outcome.meter.add_frame_bytes(self.now, bytes);
                self.outcome.meter.add_wire_bytes(bytes * 1514 / 1448);
            }
            Answer::Lease(id, directions) => {
                guest.viewer.handle_lease_answer(self.now, id, directions)
            }
        }
        self.attend(place);
    }

    fn lease(&mut self, place: usize, request: LeaseRequest) {
        let answer = match request {
            LeaseRequest::Renew(id, terms) => {
                self.leases += usize::from(self.seats[place].lease.replace(id).is_none());
                let key = *self.key.get_or_insert_with(|| {
                    self.scheduler.add_title(self.now, self.scenario.title.clone())
                });
                Answer::Lease(id, Some(self.scheduler.handle_lease(self.now, key, id, terms)))
            }
            LeaseRequest::End(id) => {
                self.end_lease(place);
                Answer::Lease(id, None)
            }
        };
        self.answers.push_back((self.now + ROUND_TRIP, self.seats[place].number, answer));
    }

    fn end_lease(&mut self, place: usize) {
        if let (Some(id), Some(key)) = (self.seats[place].lease.take(), self.key) {
            self.scheduler.handle_lease_end(self.now, key, id);
            self.leases -= 1;
            if self.leases == 0 {
                self.scheduler.remove_title(key);
                self.key = None;
            }
        }
    }

    fn wake(&mut self) {
        if let Some(Reverse((at, number))) = self.wakes.pop()
            && let Some(place) = self.places[number].filter(|place| self.seats[*place].wake == at)
        {
            self.seats[place].wake = Moment::NEVER;
            self.attend(place);
        }
    }

    /// Does what a viewer's driver would after anything has happened to it.
    #[inline]
    fn attend(&mut self, place: usize) {
        let seat = &mut self.seats[place];
        let timeline = self.scenario.title.timeline();
        seat.guest.mend(self.now, timeline);
        if seat.guest.viewer.has_everything() {
            return self.retire(place);
        }
        seat.guest.tune(self.now);
        seat.guest.play(self.now, timeline);
        while let Some(fetch) = seat.guest.viewer.poll_fetch(self.now) {
            self.answers.push_back((self.now + ROUND_TRIP, seat.number, Answer::Fetch(fetch)));
        }
        let request = seat.guest.viewer.poll_lease(self.now);
        if seat.guest.viewer.next_wake() < seat.wake {
            seat.wake = seat.guest.viewer.next_wake();
            self.wakes.push(Reverse((seat.wake, seat.number)));
        }
        request.into_iter().for_each(|request| self.lease(place, request));
    }

    fn retire(&mut self, place: usize) {
        self.end_lease(place);
        let seat = self.seats.swap_remove(place);
        self.places[seat.number] = None;
        if let Some(moved) = self.seats.get(place) {
            self.places[moved.number] = Some(place);
        }
        self.outcome.experiences.push(seat.guest.leave(self.scenario.title.timeline()));
    }
}
