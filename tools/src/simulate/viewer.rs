//! A driver for the receiver's real [`Viewer`] core, which stands in for its sockets, its disk and its player.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::story::PortionIndex;
use fuzzycast_common::title::{FrameIndex, PacketSize, Timeline};
use fuzzycast_common::units::Moment;
use fuzzycast_receiver::store::{NullMedium, Store};
use fuzzycast_receiver::viewer::{Arrival, Fetch, PacketSet, Pieces, ReaderId, Start, Via, Viewer};
use fuzzycast_sender::schedule::Burst;

use super::client::{ClientStats, SimClient};
use super::packet_loss::LossyLink;
use super::player::SimPlayer;
use super::scenario::Scenario;
use super::sender::SentBurst;

const READER: ReaderId = ReaderId(0);
/// The time from a join until the switch forwards the group.
const JOIN_DELAY: Duration = Duration::from_millis(20);

/// One client's reception of one title, or of one portion of a story.
pub(super) struct SimViewer {
    pub(super) core: Viewer,
    /// Viewers and clients are each numbered from zero, in order of creation.
    pub(super) number: usize,
    pub(super) client: usize,
    pub(super) portion: PortionIndex,
    pub(super) timeline: Arc<Timeline>,
    /// When its earliest timer fires. Any other timers that were set for it are stale.
    pub(super) timer: Moment,
    pub(super) leases: Vec<LeaseId>,
    pub(super) joined: ChannelSet,
    /// The channels that were joined last. The switch forwards them only from `forwarded_at`.
    newly_joined: ChannelSet,
    forwarded_at: Moment,
    link: LossyLink,
    /// `None` for linear viewing, in which each frame is read at its deadline, starting with `next_frame`.
    player: Option<Box<SimPlayer>>,
    next_frame: FrameIndex,
    /// A disk model, for the first viewer only: all disks do much the same, and the model is slow to run.
    store: Option<Box<Store<NullMedium>>>,
    /// The most frames that have been buffered at once.
    peak_frames: u32,
}

impl SimViewer {
    pub(super) fn new(
        now: Moment,
        scenario: &Scenario,
        number: usize,
        client: usize,
        portion: PortionIndex,
        start: Start,
    ) -> Self {
        let plan = &scenario.titles[portion.as_usize()];
        let timeline = plan.timeline();
        let layout = timeline.layout();
        let seed = scenario.seed ^ (number as u64) << 20;
        let mut core =
            Viewer::new(layout, plan.scheme_info(), plan.layers().clone(), PacketSize::FULL, seed);
        core.expect_scheme(plan.plan_options().scheme(), plan.wait(), scenario.unicast);
        if scenario.unicast {
            core.handle_timeline(Arc::clone(timeline));
        }
        if portion == PortionIndex(0) {
            core.require_admission();
        }
        let player = if scenario.behaviour.is_linear() {
            core.handle_open(now, READER, FrameIndex(0)..FrameIndex(layout.frame_count()), start);
            None
        } else {
            // Keep all that has played, as a gateway does by default.
            core.set_rewind(layout.frame_count());
            let viewing = scenario.viewing_plan(number, timeline.duration());
            Some(Box::new(SimPlayer::start(now, scenario.wait, viewing, &mut core, timeline)))
        };
        let store = (number == 0 && player.is_none()).then(|| {
            let medium = NullMedium::new(layout.frame_bytes());
            let capacity = (scenario.store.memory.0 / layout.frame_bytes() as u64) as usize;
            Box::new(Store::new(medium, scenario.store.buffer_policy, capacity))
        });
        Self {
            core,
            number,
            client,
            portion,
            timeline: Arc::clone(timeline),
            timer: now,
            leases: Vec::new(),
            joined: ChannelSet::default(),
            newly_joined: ChannelSet::default(),
            forwarded_at: Moment::ZERO,
            link: LossyLink::new(scenario.link_loss, seed),
            player,
            next_frame: FrameIndex(0),
            store,
            peak_frames: 0,
        }
    }

    /// Whether the switch forwards `channel` to this viewer, and already did at `since`.
    #[inline]
    fn is_member(&self, channel: Channel, since: Moment) -> bool {
        self.joined.contains(channel)
            && (since >= self.forwarded_at || !self.newly_joined.contains(channel))
    }

    /// Receives the whole frame that `sent` ends, through a port with no rate limit. A viewer that joined after the
    /// frame's first packet misses it. Returns whether the frame was forwarded to the viewer, and wanted.
    #[inline]
    pub(super) fn receive_frame(&mut self, sent: &SentBurst, stats: &mut ClientStats) -> bool {
        let SentBurst { now, burst: Burst { frame, channel, .. }, .. } = *sent;
        if !self.is_member(channel, sent.frame_started) {
            return false;
        }
        stats.add_received(sent.frame_started..now, sent.frame_bytes);
        if !self.core.wants(frame) {
            return false;
        }
        if let Some(stripe) = sent.stripe {
            let parity = self.link.pass(stripe.carried_by(frame));
            if !parity.is_empty() {
                self.core.handle_parity(now, stripe, frame, parity);
            }
        }
        let packets = self.link.pass(sent.record_packets);
        if packets == PacketSet::run(0..sent.record_packets) {
            self.accept_frame(now, frame, Via::Multicast);
        } else if !packets.is_empty() {
            self.accept_packets(now, frame, packets, Via::Multicast);
        }
        true
    }

    /// Receives what the client's rate-limited port lets through of one burst. Returns whether the burst was
    /// forwarded to the port, and its frame wanted.
    pub(super) fn receive_burst(&mut self, sent: &SentBurst, client: &mut SimClient) -> bool {
        let Burst { frame, channel, ref packets, wire_bytes, payload_bytes, .. } = sent.burst;
        let now = sent.now;
        if !self.is_member(channel, now) {
            return false;
        }
        let Some(port) = &mut client.port else { return false };
        let offered = packets.len() as u64;
        let packet_bytes = wire_bytes / offered;
        let arrival_times = port.switch.pass(now, offered as u8, packet_bytes);
        let passed = arrival_times.len() as u64;
        client.stats.offered_packets += offered;
        client.stats.dropped_packets += offered - passed;
        client.stats.add_received(now..now, payload_bytes * passed / offered);

        let survivors = self.link.pass(passed as u8);
        let parity_packets = sent.stripe.map_or(0, |stripe| stripe.carried_by(frame));
        let mut pieces = Pieces::default();
        for (place, at) in (0..).zip(arrival_times).filter(|(it, _)| survivors.contains(*it)) {
            // A frame's parity packets come first, and have no place in its record.
            let record_packet = (packets.start + place).checked_sub(parity_packets);
            let arrival = Arrival::new(frame, record_packet, packet_bytes, at - Moment::ZERO);
            self.core.handle_arrival(now, arrival);
            let (set, index) = match record_packet {
                Some(packet) => (&mut pieces.packets, packet),
                None => (&mut pieces.parity, packets.start + place),
            };
            *set = set.with(PacketSet::run(index..index + 1));
        }
        if !self.core.wants(frame) {
            return false;
        }
        if let Some(stripe) = sent.stripe
            && !pieces.parity.is_empty()
        {
            self.core.handle_parity(now, stripe, frame, pieces.parity);
        }
        if !pieces.packets.is_empty() {
            self.accept_packets(now, frame, pieces.packets, Via::Multicast);
        }
        true
    }

    /// Receives the sender's reply to a fetch. Returns how many bytes of the title it held.
    pub(super) fn receive_unicast(&mut self, now: Moment, fetch: &Fetch) -> u64 {
        let before = self.core.stats().unicast_bytes;
        match *fetch {
            Fetch::Packets(frame, set) => self.accept_packets(now, frame, set, Via::Unicast),
            Fetch::Frames(ref frames) => {
                for frame in frames.start.0..frames.end.0 {
                    self.accept_frame(now, FrameIndex(frame), Via::Unicast);
                }
            }
        }
        self.core.handle_fetch_end(now, fetch);
        self.core.stats().unicast_bytes - before
    }

    /// Carries out the FEC recoveries that the core asks for. Here they never fail, and take no time.
    #[inline]
    pub(super) fn recover_frames(&mut self, now: Moment) {
        while self.core.poll_partial_frame(now).is_some() {}
        while let Some(recovery) = self.core.poll_recovery() {
            for frame in &recovery.wanted {
                self.accept_frame(now, *frame, Via::Multicast);
            }
            self.core.handle_recovery_end(&recovery);
        }
    }

    /// Joins and leaves channels as the core asks. A join also delays any that has not taken effect yet.
    #[inline]
    pub(super) fn update_memberships(&mut self, now: Moment) {
        let wanted = self.core.channels(now);
        let new = wanted.without(self.joined);
        if !new.is_empty() {
            let is_joining = now < self.forwarded_at;
            self.newly_joined = if is_joining { new.with(self.newly_joined) } else { new };
            self.forwarded_at = now + JOIN_DELAY;
        }
        self.joined = wanted;
    }

    fn accept_packets(&mut self, now: Moment, frame: FrameIndex, packets: PacketSet, via: Via) {
        if self.core.handle_packets(now, frame, packets, via).is_some_and(|it| it.whole) {
            // Fetched packets have just been counted. `Via::Unicast` would count the whole frame as well.
            self.accept_frame(now, frame, Via::Multicast);
        }
    }

    #[inline]
    fn accept_frame(&mut self, now: Moment, frame: FrameIndex, via: Via) {
        self.play(now);
        if self.core.handle_frame(now, frame, self.timeline.play_time(frame), via)
            && let Some(store) = &mut self.store
        {
            store.insert(frame, &[]).expect("a null medium never fails");
        }
        self.peak_frames = self.peak_frames.max(self.core.held());
    }

    /// Brings playback up to `now`, reading every frame that has arrived and is due.
    #[inline]
    pub(super) fn play(&mut self, now: Moment) {
        if let Some(player) = &mut self.player {
            return player.advance(now, &mut self.core);
        }
        let is_due = |frame| {
            let deadline = self.core.deadline(READER, self.timeline.play_time(frame));
            deadline.is_none_or(|deadline| deadline <= now)
        };
        let before = self.next_frame;
        while self.core.holds(self.next_frame) && is_due(self.next_frame) {
            let frame = self.next_frame;
            self.next_frame = frame.next();
            if let Some(store) = &mut self.store {
                store.get(frame).expect("a null medium never fails");
                store.set_cursors(&[self.next_frame]);
                store.discard_before(self.next_frame);
                store.read_ahead().expect("a null medium never fails");
            }
        }
        if self.next_frame > before {
            self.core.handle_progress(now, READER, self.next_frame);
        }
    }

    /// When the core or the player next has something to do, unless a frame or a reply comes first.
    #[inline]
    pub(super) fn next_wake(&self) -> Moment {
        let player = self.player.as_ref().map_or(Moment::NEVER, |player| player.next_wake());
        player.min(self.core.next_wake())
    }

    /// Whether the viewer needs nothing more of the sender. After its player has quit, it must still end its leases.
    #[inline]
    pub(super) fn is_finished(&self) -> bool {
        match &self.player {
            Some(player) => player.has_quit() && self.leases.is_empty(),
            None => self.core.has_everything(),
        }
    }

    /// Plays out what is buffered, and adds the viewer's figures to its client's. Call it once the leases are ended.
    /// A viewer that is stopped before it has finished counts as stalled.
    pub(super) fn finish(mut self, client: &mut SimClient) {
        let counters = self.core.stats();
        let stalls = counters.stalls + u64::from(!self.is_finished());
        if self.player.is_none() {
            self.play(Moment::NEVER);
        }
        let layout = self.timeline.layout();
        let buffered = layout.size().min(u64::from(self.peak_frames) * layout.frame_bytes() as u64);
        let stats = &mut client.stats;
        stats.counters.unicast_bytes += counters.unicast_bytes;
        stats.peak_buffer_bytes = stats.peak_buffer_bytes.max(buffered);
        if client.path.contains(&self.portion) {
            stats.played_bytes += layout.size();
            stats.counters.stalls += stalls;
            stats.counters.stalled += counters.stalled;
            stats.counters.multicast_bytes += counters.multicast_bytes;
            stats.counters.start_delay = stats.counters.start_delay.max(counters.start_delay);
            stats.disk = stats.disk.or(self.store.map(|store| store.stats()));
        }
    }
}
