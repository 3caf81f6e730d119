//! One simulated viewer of one title: the receiver's real core, with a link before it and a player behind.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::story::PortionIndex;
use fuzzycast_common::title::{FrameIndex, PacketSize, Stripe, Timeline};
use fuzzycast_common::units::Moment;
use fuzzycast_receiver::store::{NullMedium, Store};
use fuzzycast_receiver::viewer::{Arrival, Fetch, PacketSet, Pieces, ReaderId, Start, Via, Viewer};
use fuzzycast_sender::schedule::Burst;

use super::Scenario;
use super::link::Link;
use super::party::Experience;
use super::player::Player;
use super::port::SwitchPort;

const READER: ReaderId = ReaderId(0);
/// From a join until the switch forwards the group.
const JOIN_DELAY: Duration = Duration::from_millis(20);

/// One frame going by, as of one of its bursts.
#[derive(Clone, Debug)]
pub(super) struct Transmission {
    pub(super) burst: Burst,
    /// Those that have gone so far.
    pub(super) bytes: u64,
    /// Those of its record.
    pub(super) packets: u8,
    pub(super) stripe: Option<Stripe>,
    /// A viewer who joined after its first packet misses the frame.
    pub(super) started: Moment,
}

/// What a frame that reached a viewer was to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Heard {
    Repeat,
    News,
}

pub(super) struct Guest {
    pub(super) viewer: Viewer,
    pub(super) joined: ChannelSet,
    /// The channels that it joined last, and when the switch began to forward them.
    fresh: (ChannelSet, Moment),
    link: Link,
    /// Unless it is the papers' viewer, who takes each frame at its deadline.
    player: Option<Box<Player>>,
    /// The frame that the papers' viewer takes next.
    next: FrameIndex,
    store: Option<Box<Store<NullMedium>>>,
    peak_frames: u32,
}

impl Guest {
    pub(super) fn arrive(
        now: Moment,
        scenario: &Scenario,
        portion: PortionIndex,
        start: Start,
        number: usize,
        store: Option<Store<NullMedium>>,
    ) -> Self {
        let plan = &scenario.titles[portion.as_usize()];
        let timeline = plan.timeline();
        let (layout, seed) = (timeline.layout(), scenario.seed ^ (number as u64) << 20);
        let mut viewer =
            Viewer::new(layout, plan.pickup(), plan.layers().clone(), PacketSize::FULL, seed);
        viewer.expect_scheme(plan.options().scheme(), plan.wait(), scenario.unicast);
        if scenario.unicast {
            viewer.handle_timeline(Arc::clone(timeline));
        }
        if portion == PortionIndex(0) {
            viewer.require_admission();
        }
        let player = if scenario.habits.is_plain() {
            viewer.handle_open(now, READER, FrameIndex(0)..FrameIndex(layout.frame_count()), start);
            None
        } else {
            // As a gateway does by default.
            viewer.set_rewind(layout.frame_count());
            let script = scenario.script(number, timeline.duration());
            Some(Box::new(Player::start(now, scenario.wait, script, &mut viewer, timeline)))
        };
        Self {
            viewer,
            player,
            joined: ChannelSet::default(),
            fresh: Default::default(),
            link: Link::new(scenario.link_loss, seed),
            next: FrameIndex(0),
            store: store.map(Box::new),
            peak_frames: 0,
        }
    }

    /// Whether the switch forwards a channel, and has done since a moment.
    #[inline]
    fn is_member(&self, channel: Channel, since: Moment) -> bool {
        self.joined.contains(channel) && !(since < self.fresh.1 && self.fresh.0.contains(channel))
    }

    /// Hears a whole frame, through a port without limit. `None` if it did not reach the viewer.
    #[inline]
    pub(super) fn hear(
        &mut self,
        now: Moment,
        timeline: &Timeline,
        sent: &Transmission,
    ) -> Option<Heard> {
        let Burst { frame, channel, .. } = sent.burst;
        if !self.is_member(channel, sent.started) {
            return None;
        }
        if !self.viewer.wants(frame) {
            return Some(Heard::Repeat);
        }
        if let Some(stripe) = sent.stripe {
            let places = self.link.pass(stripe.carried_by(frame));
            (!places.is_empty()).then(|| self.viewer.handle_parity(now, stripe, frame, places));
        }
        let packets = self.link.pass(sent.packets);
        if packets == PacketSet::run(0..sent.packets) {
            self.accept(now, timeline, frame, Via::Multicast);
        } else if !packets.is_empty() {
            self.gather(now, timeline, frame, packets, Via::Multicast);
        }
        Some(Heard::News)
    }

    /// Hears what a port lets through of one burst. Returns how many packets that is, unless the port
    /// was not sent the burst.
    pub(super) fn hear_burst<T>(
        &mut self,
        now: Moment,
        timeline: &Timeline,
        sent: &Transmission,
        port: &mut SwitchPort<T>,
    ) -> Option<(Heard, u8)> {
        let Burst { frame, channel, ref packets, wire_bytes, .. } = sent.burst;
        if !self.is_member(channel, now) {
            return None;
        }
        let packet_bytes = wire_bytes / packets.len() as u64;
        let passing = port.pass(now, packets.len() as u8, packet_bytes);
        let passed = passing.len() as u8;
        let kept = self.link.pass(passed);
        let carried = sent.stripe.map_or(0, |stripe| stripe.carried_by(frame));
        let mut pieces = Pieces::default();
        for (place, at) in (0..).zip(passing).filter(|(place, _)| kept.contains(*place)) {
            let packet = (packets.start + place).checked_sub(carried);
            let arrival = Arrival::new(frame, packet, packet_bytes, at - Moment::ZERO);
            self.viewer.handle_arrival(now, arrival);
            let (set, index) = match packet {
                Some(packet) => (&mut pieces.packets, packet),
                None => (&mut pieces.parity, packets.start + place),
            };
            *set = set.with(PacketSet::run(index..index + 1));
        }
        if !self.viewer.wants(frame) {
            return Some((Heard::Repeat, passed));
        }
        if let Some(stripe) = sent.stripe.filter(|_| !pieces.parity.is_empty()) {
            self.viewer.handle_parity(now, stripe, frame, pieces.parity);
        }
        if !pieces.packets.is_empty() {
            self.gather(now, timeline, frame, pieces.packets, Via::Multicast);
        }
        Some((Heard::News, passed))
    }

    /// The sender's answer to a fetch has come. Returns its size.
    pub(super) fn receive(&mut self, now: Moment, timeline: &Timeline, fetch: &Fetch) -> u64 {
        let before = self.viewer.tally().unicast_bytes;
        match fetch {
            Fetch::Packets(frame, packets) => {
                self.gather(now, timeline, *frame, *packets, Via::Unicast)
            }
            Fetch::Frames(frames) => {
                (frames.start.0..frames.end.0)
                    .for_each(|frame| self.accept(now, timeline, FrameIndex(frame), Via::Unicast));
            }
        }
        self.viewer.handle_fetch_end(now, fetch);
        self.viewer.tally().unicast_bytes - before
    }

    /// Does the store's part in mending, which here never fails and takes no time.
    #[inline]
    pub(super) fn mend(&mut self, now: Moment, timeline: &Timeline) {
        while self.viewer.poll_partial_frame(now).is_some() {}
        while let Some(mend) = self.viewer.poll_recovery() {
            mend.wanted.iter().for_each(|frame| self.accept(now, timeline, *frame, Via::Multicast));
            self.viewer.handle_recovery_end(&mend);
        }
    }

    /// Joins and leaves as the viewer asks.
    #[inline]
    pub(super) fn tune(&mut self, now: Moment) {
        let wanted = self.viewer.channels(now);
        let new = wanted.without(self.joined);
        if !new.is_empty() {
            self.fresh =
                (if now < self.fresh.1 { new.with(self.fresh.0) } else { new }, now + JOIN_DELAY);
        }
        self.joined = wanted;
    }

    fn gather(
        &mut self,
        now: Moment,
        timeline: &Timeline,
        frame: FrameIndex,
        packets: PacketSet,
        via: Via,
    ) {
        if self
            .viewer
            .handle_packets(now, frame, packets, via)
            .is_some_and(|placement| placement.whole)
        {
            self.accept(now, timeline, frame, Via::Multicast);
        }
    }

    #[inline]
    fn accept(&mut self, now: Moment, timeline: &Timeline, frame: FrameIndex, via: Via) {
        self.play(now, timeline);
        if self.viewer.handle_frame(now, frame, timeline.play_time(frame), via)
            && let Some(store) = &mut self.store
        {
            store.insert(frame, &[]).expect("a weightless disk never fails");
        }
        self.peak_frames = self.peak_frames.max(self.viewer.held());
    }

    /// The player takes every frame that is here and due.
    #[inline]
    pub(super) fn play(&mut self, now: Moment, timeline: &Timeline) {
        if let Some(player) = &mut self.player {
            return player.act(now, &mut self.viewer, timeline);
        }
        let before = self.next;
        while self.viewer.holds(self.next)
            && self
                .viewer
                .deadline(READER, timeline.play_time(self.next))
                .is_none_or(|deadline| deadline <= now)
        {
            if let Some(store) = &mut self.store {
                store.get(self.next).expect("a weightless disk never fails");
                store.set_cursors(&[self.next.next()]);
                store.discard_before(self.next.next());
                store.read_ahead().expect("a weightless disk never fails");
            }
            self.next = self.next.next();
        }
        if self.next > before {
            self.viewer.handle_progress(now, READER, self.next);
        }
    }

    /// When it next has something to do, unless a frame or an answer comes first.
    #[inline]
    pub(super) fn next_wake(&self, timeline: &Timeline) -> Moment {
        let player = self.player.as_ref().map_or(Moment::NEVER, |it| it.next_wake(timeline));
        player.min(self.viewer.next_wake())
    }

    /// Whether it needs nothing more of the sender. A player that has gone leaves its viewer to give
    /// up its leases.
    #[inline]
    pub(super) fn is_finished(&self, has_leases: bool) -> bool {
        match &self.player {
            Some(player) => player.has_gone() && !has_leases,
            None => self.viewer.has_everything(),
        }
    }

    /// Plays to the end.
    pub(super) fn leave(mut self, timeline: &Timeline) -> Experience {
        let mut tally = self.viewer.tally();
        tally.stalls += u64::from(!self.is_finished(false));
        if self.player.is_none() {
            self.play(Moment::NEVER, timeline);
        }
        let (played_bytes, disk) =
            (timeline.layout().size(), self.store.map(|store| store.stats()));
        let peak_buffer_bytes =
            played_bytes.min(u64::from(self.peak_frames) * timeline.layout().frame_bytes() as u64);
        Experience { tally, played_bytes, peak_buffer_bytes, disk, ..Experience::default() }
    }
}
