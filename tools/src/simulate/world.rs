//! The sender's core and many receivers' cores, on a clock that jumps from event to event.
//! A plain title is a story of one portion.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::story::{Foresight, PortionIndex};
use fuzzycast_common::title::{Layout, PacketSize};
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::TCP_OVERHEAD;
use fuzzycast_receiver::store::{NullMedium, Store};
use fuzzycast_receiver::viewer::{Fetch, LeaseAnswer, Start, share_port};

use super::Scenario;
use super::guest::{Guest, Heard, Transmission};
use super::party::{Experience, Party};
use super::stage::Stage;
use super::unicast::Queue;
use crate::meter::Meter;

/// From a request until its answer is in.
const ROUND_TRIP: Duration = Duration::from_millis(10);
/// A receiver looks at its port at least this often.
const TICK: Duration = Duration::from_millis(250);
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
    Lease(LeaseId, LeaseAnswer),
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// For the guest with this number.
    Wake(usize),
    /// The party with this number comes to a branch point.
    Branch(usize),
    /// For the port of the party with this number.
    Port(usize),
}

struct Seat {
    guest: Guest,
    number: usize,
    portion: PortionIndex,
    party: usize,
    /// The earliest of its wakes in `World::events`.
    wake: Moment,
    leases: Vec<LeaseId>,
}

struct World<'a> {
    scenario: &'a Scenario,
    now: Moment,
    stage: Stage<'a>,
    /// The guests who still receive each portion, close together since every frame visits them all.
    seats: Vec<Vec<Seat>>,
    /// Each guest's place in `seats`, by number.
    places: Vec<Option<(PortionIndex, usize)>>,
    parties: Vec<Party>,
    /// Guests who are seated, and parties with a branch point ahead.
    unfinished: usize,
    events: BinaryHeap<Reverse<(Moment, Event)>>,
    /// Each with the number of its guest.
    fetches: Queue<(usize, Fetch)>,
    answers: VecDeque<(Moment, usize, Answer)>,
}

fn on_wire(bytes: u64) -> u64 {
    (bytes as f64 * TCP_OVERHEAD) as u64
}

fn wire_bytes(fetch: &Fetch, layout: Layout) -> u64 {
    on_wire(match fetch {
        Fetch::Frames(frames) => {
            u64::from(frames.end.0 - frames.start.0) * layout.record_bytes() as u64
        }
        Fetch::Packets(_, packets) => u64::from(packets.count()) * PacketSize::FULL.get() as u64,
    })
}

pub(super) fn run(scenario: &Scenario) -> Outcome {
    let (stage, seats) = (
        Stage::new(&scenario.titles, scenario.max_rate),
        scenario.titles.iter().map(|_| Vec::new()).collect(),
    );
    let (now, places, parties, unfinished, events, fetches, answers) = Default::default();
    let mut world = World {
        scenario,
        now,
        stage,
        seats,
        places,
        parties,
        unfinished,
        events,
        fetches,
        answers,
    };
    let last = scenario.arrivals.last().copied().unwrap_or_default();
    let give_up = last + (scenario.titles[0].wait() + scenario.longest()) * PATIENCE;
    while (world.parties.len() < scenario.arrivals.len() || world.unfinished > 0)
        && world.now < give_up
    {
        world.step();
    }
    (0..world.places.len()).for_each(|number| world.retire(number));
    Outcome {
        meter: world.stage.meter,
        experiences: world.parties.iter().map(|party| party.experience).collect(),
        end: world.now,
    }
}

impl World<'_> {
    fn step(&mut self) {
        let arrival =
            self.scenario.arrivals.get(self.parties.len()).copied().unwrap_or(Moment::NEVER);
        let answer = self.answers.front().map_or(Moment::NEVER, |(at, ..)| *at);
        let event = self.events.peek().map_or(Moment::NEVER, |Reverse((at, _))| *at);
        let sender = self.stage.next_wake().min(self.fetches.next_wake());
        self.now = self.now.max(arrival.min(answer).min(event).min(sender));

        while self.fetches.next_wake() <= self.now
            && let Some((number, fetch)) =
                self.fetches.poll(self.now, self.stage.unicast_rate(self.now))
        {
            self.answers.push_back((self.now + ROUND_TRIP, number, Answer::Fetch(fetch)));
        }

        while let Some((portion, sent)) = self.stage.poll_burst(self.now) {
            if sent.burst.last || self.scenario.link_rate.is_some() {
                self.multicast(portion, &sent);
            }
        }
        if arrival <= self.now {
            self.admit();
        } else if answer <= self.now {
            self.answer();
        } else if event <= self.now
            && let Some(Reverse((at, event))) = self.events.pop()
        {
            match event {
                Event::Wake(number) => self.wake(at, number),
                Event::Branch(party) => self.branch(party),
                Event::Port(party) => self.wake_port(at, party),
            }
        }
    }

    /// Ports with a limit get each burst, and the others each frame as its last burst leaves.
    #[inline]
    fn multicast(&mut self, portion: PortionIndex, sent: &Transmission) {
        let timeline = self.scenario.titles[portion.as_usize()].timeline();
        for place in (0..self.seats[portion.as_usize()].len()).rev() {
            let Seat { guest, party, .. } = &mut self.seats[portion.as_usize()][place];
            let heard = match self.scenario.link_rate {
                Some(_) => self.parties[*party].pass(self.now, timeline, sent, guest),
                None => guest
                    .hear(self.now, timeline, sent)
                    .inspect(|_| self.parties[*party].count(sent.started..self.now, sent.bytes)),
            };
            if heard == Some(Heard::News) {
                self.attend(portion, place, false);
            }
        }
    }

    /// Hands over the fetches that have passed a party's port, and lets the port choose again.
    fn wake_port(&mut self, at: Moment, party: usize) {
        let Some(port) = self.parties[party].port.as_mut().filter(|port| port.wake == at) else {
            return;
        };
        port.wake = Moment::NEVER;
        let passed: Vec<_> = std::iter::from_fn(|| port.switch.poll_answer(self.now)).collect();
        for (number, fetch) in passed {
            self.deliver(number, &fetch);
        }
        self.share(party);
    }

    fn admit(&mut self) {
        let party = self.parties.len();
        self.parties.push(Party::new(self.scenario.path(party), self.scenario.link_rate));
        self.parties[party].ends = self.now + self.scenario.wait;
        self.seat(party, PortionIndex(0), Start::After(self.scenario.wait));
        self.enter(party);
        self.share(party);
    }

    /// As in the receiver, a portion that was not listened to is bridged by unicast.
    fn branch(&mut self, party: usize) {
        self.unfinished -= 1;
        if self.parties[party].experience.refused {
            return;
        }
        self.parties[party].step += 1;
        let Party { path, step, guests, .. } = &self.parties[party];
        if guests.iter().all(|(portion, _)| *portion != path[*step]) {
            self.seat(
                party,
                path[*step],
                if self.scenario.unicast {
                    Start::After(Duration::ZERO)
                } else {
                    Start::At(self.now)
                },
            );
        }
        self.enter(party);
    }

    /// A party begins a portion, and listens to what the story's policy says.
    fn enter(&mut self, number: usize) {
        let (Some(story), party) = (&self.scenario.story, &mut self.parties[number]) else {
            return;
        };
        let (at, rest, begins) =
            (party.path[party.step], &party.path[party.step + 1..], party.ends);
        let wanted = story.ahead(
            at,
            if self.scenario.known_paths {
                Foresight::Certain(rest)
            } else {
                story.snoop().foresight(rest)
            },
        );
        party.ends += story.portion(at).duration;
        if !rest.is_empty() {
            self.unfinished += 1;
            self.events.push(Reverse((party.ends, Event::Branch(number))));
        }
        let is_kept = |portion: &PortionIndex| {
            party.path[..=party.step].contains(portion)
                || wanted.iter().any(|(other, _)| other == portion)
        };
        let (kept, dropped): (Vec<_>, _) =
            party.guests.iter().partition(|(portion, _)| is_kept(portion));
        party.guests.clone_from(&kept);
        dropped.into_iter().for_each(|(_, guest)| self.retire(guest));
        for (portion, after) in
            wanted.into_iter().filter(|(portion, _)| kept.iter().all(|(other, _)| other != portion))
        {
            self.seat(number, portion, Start::At(begins + after));
        }
        self.share(number);
    }

    fn seat(&mut self, party: usize, portion: PortionIndex, start: Start) {
        let (scenario, number, plan) =
            (self.scenario, self.places.len(), &self.scenario.titles[portion.as_usize()]);
        // Every viewer's disk does much the same, and modelling one takes longer than all else.
        let frame_bytes = plan.timeline().layout().frame_bytes();
        let capacity = (scenario.store.memory.0 / frame_bytes as u64) as usize;
        let store = (number == 0 && scenario.habits.is_plain()).then(|| {
            Store::new(NullMedium::new(frame_bytes), scenario.store.buffer_policy, capacity)
        });
        let guest = Guest::arrive(self.now, scenario, portion, start, number, store);
        let seats = &mut self.seats[portion.as_usize()];
        self.places.push(Some((portion, seats.len())));
        seats.push(Seat { guest, number, portion, party, wake: self.now, leases: Vec::new() });
        self.events.push(Reverse((self.now, Event::Wake(number))));
        self.parties[party].guests.push((portion, number));
        self.unfinished += 1;
    }

    /// Holds a party's guests to the client rate and to their port together, and has each look at what
    /// that means.
    fn share(&mut self, party: usize) {
        let has_client_rate = self.scenario.story.is_some()
            && matches!(self.scenario.titles[0].options().scheme(), Scheme::Opb | Scheme::Merge);
        if !has_client_rate && self.scenario.link_rate.is_none() {
            return;
        }
        let places: Vec<_> = self.parties[party]
            .guests
            .iter()
            .filter_map(|(_, number)| self.places[*number])
            .collect();
        let place_in = |portion: usize| {
            places.iter().find(|(other, _)| other.as_usize() == portion).map(|(_, place)| *place)
        };
        let seats = self
            .seats
            .iter_mut()
            .enumerate()
            .filter_map(|(portion, seats)| seats.get_mut(place_in(portion)?));
        let mut seats: Vec<_> = seats.collect();
        // A viewer would take a player that has yet to catch up with the clock for one that has paused.
        for seat in &mut seats {
            let title = &self.scenario.titles[seat.portion.as_usize()];
            seat.guest.play(self.now, title.timeline());
        }
        let mut viewers: Vec<_> = seats.iter_mut().map(|seat| &mut seat.guest.viewer).collect();
        if has_client_rate {
            share_port(self.now, &mut viewers);
        }
        if let Some(port) = self.parties[party].port.as_mut().filter(|_| !viewers.is_empty()) {
            port.control.share(self.now, &mut viewers);
            let wake = port.control.next_wake().min(self.now + TICK);
            let wake = wake.min(port.switch.next_wake()).max(self.now);
            if wake < port.wake {
                port.wake = wake;
                self.events.push(Reverse((wake, Event::Port(party))));
            }
        }
        for seat in seats {
            seat.guest.tune(self.now);
            let wake = seat.guest.viewer.next_wake().max(self.now);
            if wake < seat.wake {
                seat.wake = wake;
                self.events.push(Reverse((wake, Event::Wake(seat.number))));
            }
        }
    }

    fn answer(&mut self) {
        let Some((_, number, answer)) = self.answers.pop_front() else { return };
        let Some((portion, place)) = self.places[number] else { return };
        let Seat { guest, party, .. } = &mut self.seats[portion.as_usize()][place];
        let party = *party;
        match answer {
            Answer::Fetch(fetch) => {
                let Some(port) = &mut self.parties[party].port else {
                    return self.deliver(number, &fetch);
                };
                let layout = self.scenario.titles[portion.as_usize()].timeline().layout();
                port.switch.push_answer(self.now, wire_bytes(&fetch, layout), (number, fetch));
                self.share(party);
            }
            // A viewer who is refused does not come back.
            Answer::Lease(_, LeaseAnswer::Refused) if guest.viewer.awaits_lease() => {
                self.turn_away(party);
            }
            Answer::Lease(id, answer) => {
                guest.viewer.handle_renewal_answer(self.now, id, answer);
                self.attend(portion, place, true);
            }
        }
    }

    /// The last byte of a fetch has reached the guest with this number.
    fn deliver(&mut self, number: usize, fetch: &Fetch) {
        let Some((portion, place)) = self.places[number] else { return };
        let seat = &mut self.seats[portion.as_usize()][place];
        let timeline = self.scenario.titles[portion.as_usize()].timeline();
        let bytes = seat.guest.receive(self.now, timeline, fetch);
        self.parties[seat.party].count(self.now..self.now, bytes);
        self.stage.meter.add_frame_bytes(self.now, bytes);
        self.stage.meter.add_wire_bytes(on_wire(bytes));
        self.attend(portion, place, true);
    }

    fn turn_away(&mut self, party: usize) {
        self.parties[party].experience.refused = true;
        for (_, guest) in std::mem::take(&mut self.parties[party].guests) {
            self.retire(guest);
        }
    }

    fn wake(&mut self, at: Moment, number: usize) {
        if let Some((portion, place)) = self.places[number]
            .filter(|(portion, place)| self.seats[portion.as_usize()][*place].wake == at)
        {
            self.seats[portion.as_usize()][place].wake = Moment::NEVER;
            self.attend(portion, place, false);
        }
    }

    /// Does what a viewer's driver would after anything has happened to it.
    #[inline]
    fn attend(&mut self, portion: PortionIndex, place: usize, answered: bool) {
        let (seat, timeline) = (
            &mut self.seats[portion.as_usize()][place],
            self.scenario.titles[portion.as_usize()].timeline(),
        );
        let (number, party) = (seat.number, seat.party);
        seat.guest.mend(self.now, timeline);
        let before = seat.guest.joined;
        seat.guest.tune(self.now);
        seat.guest.play(self.now, timeline);
        if seat.guest.is_finished(!seat.leases.is_empty()) {
            self.retire(number);
            return self.share(party);
        }
        while let Some(fetch) = seat.guest.viewer.poll_fetch(self.now) {
            let due = seat.guest.viewer.deadline_of(&fetch);
            self.fetches.push(due, wire_bytes(&fetch, timeline.layout()), (number, fetch));
        }
        if let Some((id, renewal)) = seat.guest.viewer.poll_renewal(self.now) {
            let was_held = seat.leases.extract_if(.., |held| *held == id).count() > 0;
            let answer = renewal.map(|it| self.stage.renew(self.now, portion, id, it, !was_held));
            match answer {
                Some(LeaseAnswer::Granted(..)) => seat.leases.push(id),
                None if was_held => self.stage.end_lease(self.now, portion, id),
                _ => {}
            }
            let answer = Answer::Lease(id, answer.unwrap_or(LeaseAnswer::Nothing));
            self.answers.push_back((self.now + ROUND_TRIP, number, answer));
        }
        let wake = seat.guest.next_wake(timeline);
        if wake < seat.wake {
            seat.wake = wake;
            self.events.push(Reverse((seat.wake, Event::Wake(number))));
        }
        if answered || seat.guest.joined != before || wake <= self.now {
            self.share(party);
        }
    }

    fn retire(&mut self, number: usize) {
        let Some((portion, place)) = self.places[number].take() else { return };
        let seats = &mut self.seats[portion.as_usize()];
        let seat = seats.swap_remove(place);
        if let Some(moved) = seats.get(place) {
            self.places[moved.number] = Some((portion, place));
        }
        seat.leases.into_iter().for_each(|lease| self.stage.end_lease(self.now, portion, lease));
        self.parties[seat.party]
            .add(portion, seat.guest.leave(self.scenario.titles[portion.as_usize()].timeline()));
        self.unfinished -= 1;
    }
}
