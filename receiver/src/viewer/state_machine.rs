//! [`Viewer`]: takes each event to the parts that it concerns, and collects what they ask of the driver.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{ChannelSet, Layers, Scheme, SchemeInfo};
use fuzzycast_common::flow::Claim;
use fuzzycast_common::lease::{Directions, LeaseId, Renewal};
use fuzzycast_common::title::{FrameIndex, Layout, PacketSize, Stripe, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime};

use super::congestion::{Allocation, Arrival, Congestion, Measurement, PortDemand};
use super::fetching::{Fetch, FetchLimits, FetchPlanner, Fetches, is_awaited};
use super::flow::FlowClaim;
use super::frames::{Frames, PacketSet, PartialFrame, Placement, Recovery, Via};
use super::layer_filter::{LayerFilter, enters_lookahead_at};
use super::leases::{HeldLeases, LeaseAnswer, LeaseRequest, renewal};
use super::player::{Playback, Player, PlayerId};
use super::playout::{Playout, ReadRequest, ReaderId, Start};
use super::readers::Readers;
use super::storage::Storage;

/// A viewer's figures so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ViewerStats {
    /// From the first reader's coming until play could begin.
    pub start_delay: Option<Duration>,
    /// How often play had to stop.
    pub stalls: u64,
    /// For how long in all.
    pub stalled: Duration,
    /// Bytes of the title that multicast brought.
    pub multicast_bytes: u64,
    /// Bytes of the title that were fetched, needed in the end or not.
    pub unicast_bytes: u64,
}

/// The reception of one title by one receiver, shared by all who read it there.
///
/// Tell it of readers with `handle_open`, `handle_progress` and `handle_close`. Give it packets with
/// [`Self::handle_packets`]; when a record is whole and has passed its check, call [`Self::handle_frame`]. After any of
/// these, and at [`Self::next_wake`], join just [`Self::channels`], drop the frames before [`Self::floor`], and drain
/// [`Self::poll_partial_frame`], [`Self::poll_recovery`], [`Self::poll_fetch`] and [`Self::poll_renewal`].
#[derive(Debug)]
pub struct Viewer {
    // An event that concerns only one part is given to that part directly.
    pub(crate) frames: Frames,
    pub(crate) readers: Readers,
    pub(crate) storage: Storage,
    pub(super) layer_filter: LayerFilter,
    pub(crate) congestion: Congestion,
    pub(super) leases: HeldLeases,
    pub(crate) flow: FlowClaim,
    pub(crate) fetches: Fetches,
    rng: fastrand::Rng,
    multicast_bytes: u64,
    unicast_bytes: u64,
}

/// Setting up, and changes of sender or of storage.
impl Viewer {
    /// A viewer with nothing yet. `seed` is for jitter and the ids of leases.
    pub fn new(
        layout: Layout,
        scheme: SchemeInfo,
        layers: Layers,
        packet_size: PacketSize,
        seed: u64,
    ) -> Self {
        let mut leases = HeldLeases::default();
        leases.set_scheme(&scheme);
        Self {
            frames: Frames::new(layout, packet_size, scheme, layers),
            readers: Readers::default(),
            storage: Storage::default(),
            layer_filter: LayerFilter::default(),
            congestion: Congestion::default(),
            leases,
            flow: FlowClaim::default(),
            fetches: Fetches::default(),
            rng: fastrand::Rng::with_seed(seed),
            multicast_bytes: 0,
            unicast_bytes: 0,
        }
    }

    /// Tells congestion control the title's scheme and wait, and whether the viewer can use unicast.
    pub fn expect_scheme(&mut self, scheme: Scheme, wait: Duration, has_unicast: bool) {
        self.congestion.set_scheme(&self.frames, scheme, wait, has_unicast);
    }

    /// Makes a new viewer wait until the sender admits it. That is for a title that a user chooses, and not for its
    /// subtitles or a story's later portions. Only [`Self::handle_renewal_answer`] admits it.
    pub fn require_admission(&mut self) {
        self.leases.admission.is_required = true;
    }

    /// Keeps this many frames behind the hindmost reader.
    pub fn set_rewind(&mut self, frames: u32) {
        self.storage.rewind_frames = frames;
    }

    /// The title's timeline has been fetched, so every deadline is known and repair can begin.
    ///
    /// # Panics
    /// If it has another layout.
    pub fn handle_timeline(&mut self, timeline: Arc<Timeline>) {
        self.frames.set_timeline(timeline);
        self.leases.look_again();
        self.readers.locate(&self.frames);
    }

    /// The title now comes from another sender, or another run of the same one.
    pub(crate) fn handle_new_sender(&mut self, scheme: SchemeInfo, layers: &Layers) {
        self.frames.set_scheme(scheme, layers);
        self.leases.set_scheme(&scheme);
    }

    /// No request that is under way will be answered, and the next sender knows nothing of this viewer.
    pub(crate) fn forget_requests(&mut self) {
        let all = FrameIndex(0)..FrameIndex(self.frames.layout().frame_count());
        self.frames.set_requested(all, false);
        self.fetches = Fetches::default();
        self.leases.reset();
        self.flow.reset();
        self.readers.locate(&self.frames);
    }

    /// The disk has failed, and the store has dropped everything. Memory has room for this many frames. Returns whether
    /// the viewer had no limit before.
    pub(crate) fn handle_disk_failure(&mut self, memory_frames: u32) -> bool {
        let was_unlimited = self.storage.limit().is_none();
        let readers = self.readers.playouts().len().max(1) as u32;
        self.storage.memory_limit = Some((memory_frames / 2 / readers).max(1));
        self.frames.forget_stored();
        self.readers.locate(&self.frames);
        was_unlimited
    }

    pub(crate) fn handle_disk_recovery(&mut self) {
        self.storage.memory_limit = None;
        self.readers.locate(&self.frames);
        self.look_again();
    }
}

/// Readers.
impl Viewer {
    /// A reader wants these frames in order.
    pub fn handle_open(
        &mut self,
        now: Moment,
        reader: ReaderId,
        frames: Range<FrameIndex>,
        start: Start,
    ) {
        self.handle_open_for(now, reader, frames, start, None);
    }

    /// As [`Self::handle_open`], for a reader that may be a media player.
    pub fn handle_open_for(
        &mut self,
        now: Moment,
        reader: ReaderId,
        frames: Range<FrameIndex>,
        start: Start,
        player: Option<Player>,
    ) {
        if self.readers.is_empty() {
            self.leases.admission.handle_first_reader(now, start);
        }
        if start == Start::After(Duration::ZERO) {
            self.fetches.handle_instant_start(frames.start);
        }
        let request = ReadRequest { reader, frames, start, player };
        self.readers.open(now, request, self.frames.timeline(), || LeaseId(self.rng.u64(..)));
        self.look_again();
        self.move_floor(now);
    }

    /// A reader has taken every frame before `next`.
    #[inline]
    pub fn handle_progress(&mut self, now: Moment, reader: ReaderId, next: FrameIndex) {
        self.readers.handle_progress(now, reader, next);
        self.move_floor(now);
    }

    /// A reader has gone.
    pub fn handle_close(&mut self, now: Moment, reader: ReaderId) {
        self.readers.close(now, reader);
        self.look_again();
        self.move_floor(now);
    }

    /// A reader has gone, and no other will continue where it left off.
    pub(crate) fn handle_abandon(&mut self, reader: ReaderId) {
        self.readers.remove(reader);
        self.look_again();
    }

    /// A player has said where it is. It should on each change, and every second while it is not paused.
    pub fn handle_playback(&mut self, now: Moment, id: PlayerId, playback: Playback) {
        self.follow_readers(now);
        let end = self.frames.map().layers().as_slice().last().map_or(PlayTime::ZERO, |it| it.end);
        if self.readers.handle_playback(now, id, playback, end) {
            self.look_again();
        }
    }

    /// When a reader needs a frame with this play time.
    #[inline]
    pub fn deadline(&self, reader: ReaderId, play_time: PlayTime) -> Option<Moment> {
        self.readers.playouts().iter().find(|playout| playout.reader == reader)?.deadline(play_time)
    }

    /// The readers have changed, so the leases, the claim and the port's allocation may be out of date.
    fn look_again(&mut self) {
        self.leases.look_again();
        self.flow.look_again();
        self.congestion.is_stale = true;
    }

    #[inline]
    fn follow_readers(&mut self, now: Moment) {
        if self.readers.follow(now, &self.frames) {
            self.leases.look_again();
        }
    }

    #[inline]
    fn move_floor(&mut self, now: Moment) {
        self.readers.expire(now);
        if let Some(floor) = self.storage.floor(&self.frames, &self.readers) {
            self.frames.move_floor(floor);
        }
    }
}

/// Packets and frames.
impl Viewer {
    /// Whether a frame would be kept if it came.
    #[inline]
    pub fn wants(&self, frame: FrameIndex) -> bool {
        self.frames.map().wants(frame) && self.storage.has_room_for(frame, &self.readers)
    }

    /// Whether a frame is here.
    #[inline]
    pub fn holds(&self, frame: FrameIndex) -> bool {
        self.frames.map().holds(frame)
    }

    /// How many frames are here.
    #[inline]
    pub fn held(&self) -> u32 {
        self.frames.map().held()
    }

    /// Whether no frame is wanted.
    #[inline]
    pub fn has_everything(&self) -> bool {
        self.frames.map().lacking() == 0
    }

    /// Frames before this will not be read again, unless a reader seeks back.
    pub fn floor(&self) -> FrameIndex {
        self.frames.map().floor()
    }

    /// Some packets of a frame have come. `None` if they are not wanted.
    #[inline]
    pub fn handle_packets(
        &mut self,
        now: Moment,
        frame: FrameIndex,
        packets: PacketSet,
        via: Via,
    ) -> Option<Placement> {
        let fetched = if via == Via::Unicast { self.frames.title_bytes(frame, packets) } else { 0 };
        self.unicast_bytes += u64::from(fetched);
        self.wants(frame).then(|| self.frames.add_packets(now, frame, packets, fetched))
    }

    /// Some of the parity that a frame carries has come, by its places in that frame. `None` if it is not wanted, or
    /// its stripe conflicts with one that is known.
    pub fn handle_parity(
        &mut self,
        now: Moment,
        stripe: Stripe,
        frame: FrameIndex,
        places: PacketSet,
    ) -> Option<Placement> {
        if self.wants(frame) { self.frames.add_parity(now, stripe, frame, places) } else { None }
    }

    /// A record has passed its check. `via` is how it came whole, or multicast if it came in packets. Returns whether
    /// it is wanted, in which case the caller must keep it.
    #[inline]
    pub fn handle_frame(
        &mut self,
        now: Moment,
        frame: FrameIndex,
        play_time: PlayTime,
        via: Via,
    ) -> bool {
        if via == Via::Unicast {
            self.unicast_bytes += self.frames.layout().frame_len(frame) as u64;
        }
        let is_wanted = self.wants(frame)
            && (via == Via::Unicast
                || enters_lookahead_at(play_time, &self.frames, &self.readers) <= now);
        if is_wanted {
            self.follow_readers(now);
            self.multicast_bytes += self.frames.hold(frame, play_time, via);
            self.readers.handle_frame(now, frame, play_time);
        }
        self.frames.end_reassembly(frame);
        is_wanted
    }

    /// A frame whose packets have stopped coming before it was whole. Store it before giving the viewer more packets.
    #[inline]
    pub fn poll_partial_frame(&mut self, now: Moment) -> Option<PartialFrame> {
        self.frames.poll_partial_frame(now, |frame| self.storage.has_room_for(frame, &self.readers))
    }

    /// The next frames that can be recovered from what is stored. Check each, give those that pass to
    /// [`Self::handle_frame`], and then call [`Self::handle_recovery_end`].
    #[inline]
    pub fn poll_recovery(&mut self) -> Option<Recovery> {
        self.frames.poll_recovery()
    }

    /// A recovery is over.
    pub fn handle_recovery_end(&mut self, recovery: &Recovery) {
        self.frames.end_recovery(recovery);
    }
}

/// Groups, and congestion control.
impl Viewer {
    /// The channels to join: the layers that it needs and that fit its port, or the streams that its leases name.
    #[inline]
    pub fn channels(&mut self, now: Moment) -> ChannelSet {
        let excluded = self.congestion.excluded();
        let layers = self.layer_filter.layers(now, &self.frames, &self.readers).without(excluded);
        let mut channels = layers;
        if self.leases.is_enabled() {
            if self.frames.scheme().concurrency.is_some() {
                self.leases.set_joined_layers(layers);
            }
            if !self.has_everything() {
                channels = self.leases.channels(layers, excluded.is_empty());
            }
        }
        if self.congestion.awaits_allocation() {
            channels = ChannelSet::default();
        }
        self.congestion.joined = if channels.is_empty() { channels } else { layers };
        channels
    }

    /// A packet of the title has come by multicast, wanted or not.
    #[inline]
    pub fn handle_arrival(&mut self, now: Moment, arrival: Arrival) {
        self.congestion.handle_arrival(now, arrival, &self.frames);
    }

    /// The summed rate of the layers that have frames which it lacks.
    pub(super) fn multicast_rate(&self) -> BitRate {
        self.congestion.rate_of(self.frames.map().wanted_layers())
    }

    pub(super) fn read_meters(&mut self, now: Moment) -> (Measurement, BitRate) {
        // Fetches from a sender that is nearly full are slow whatever the port.
        let shows_port = self.fetches.is_fetching() && self.readers.has_spare_capacity();
        let expected =
            if shows_port { self.frames.timeline().map(Timeline::mean_rate) } else { None };
        self.congestion.read_meters(now, expected)
    }

    pub(super) fn port_demand(&mut self, now: Moment) -> PortDemand {
        if !self.congestion.has_unicast() {
            // It cannot do without any layer, so they are all a fixed load.
            return PortDemand { due: self.multicast_rate(), ..PortDemand::default() };
        }
        self.follow_readers(now);
        let wanted = self.layer_filter.layers(now, &self.frames, &self.readers);
        self.congestion.demand(now, wanted, &self.frames, &self.readers)
    }

    pub(super) fn handle_allocation(&mut self, now: Moment, allocation: Allocation) {
        if allocation != self.congestion.allocation() {
            self.fetches.wake_now();
        }
        let is_leased = self.leases.is_enabled();
        if self.congestion.handle_allocation(now, allocation, is_leased, &mut self.readers) {
            self.leases.renew_all();
        }
    }
}

/// Requests to the sender.
impl Viewer {
    /// The next thing to fetch. Answer each with [`Self::handle_fetch_end`], after its frames. A viewer without a
    /// timeline knows no deadlines, and fetches nothing.
    pub fn poll_fetch(&mut self, now: Moment) -> Option<Fetch> {
        let limits =
            FetchLimits { storage: &self.storage, flow: &self.flow, congestion: &self.congestion };
        let max_open = match FetchPlanner::new(&self.frames, &self.readers, limits) {
            Some(planner) if !self.awaits_flow() && !self.awaits_lease() => planner.max_open(now),
            _ => 0,
        };
        if !self.fetches.may_begin(now, max_open) {
            return None;
        }
        // This is `follow_readers`, which cannot be called while `limits` borrows other fields.
        if self.readers.follow(now, &self.frames) {
            self.leases.look_again();
        }
        let is_first = !self.fetches.is_fetching();
        let fetch =
            self.fetches.poll(now, &mut self.frames, &mut self.readers, limits, &mut self.rng)?;
        if is_first {
            self.congestion.handle_first_fetch(now);
        }
        Some(fetch)
    }

    /// A fetch is over. What it did not bring will be asked for again.
    pub fn handle_fetch_end(&mut self, now: Moment, fetch: &Fetch) {
        if !self.fetches.handle_end(now, fetch, &mut self.frames) {
            self.readers.locate(&self.frames);
        } else if let Fetch::Frames(Range { start, end }) = fetch {
            let len = |frame| self.frames.layout().frame_len(FrameIndex(frame)) as u64;
            self.congestion.handle_fetched(now, (start.0..end.0).map(len).sum());
        }
    }

    /// When the first reader to come to a fetch's frames plays them.
    pub fn deadline_of(&self, fetch: &Fetch) -> Moment {
        let frame = fetch.frames().start;
        let play_time = self.frames.timeline().map(|timeline| timeline.play_time(frame));
        let playouts = self.readers.attached().filter(|playout| playout.frames.contains(&frame));
        let deadline =
            |it: &Playout| play_time.and_then(|time| it.deadline(time)).unwrap_or(it.planned);
        playouts.map(deadline).min().unwrap_or(Moment::NEVER)
    }

    /// Whether a fetch repairs a broadcast that is being watched, and so is to go before all other unicast.
    pub(crate) fn is_urgent(&self, now: Moment, fetch: &Fetch) -> bool {
        let is_watched = self.multicast_bytes > 0
            && is_awaited(now, fetch.frames().start, &self.frames, &self.readers);
        is_watched || matches!(fetch, Fetch::Packets(..))
    }

    /// Whether it may fetch nothing until the sender has granted it a lease.
    pub fn awaits_lease(&self) -> bool {
        self.leases.is_enabled() && self.leases.admission.is_waiting()
    }

    /// The next thing to tell the sender about a lease. Answer each with [`Self::handle_lease_answer`].
    #[inline]
    pub fn poll_lease(&mut self, now: Moment) -> Option<LeaseRequest> {
        if now < self.leases.next_wake() {
            return None;
        }
        self.follow_readers(now);
        let request = self.leases.poll(now, &self.frames, &self.readers);
        let has_nothing_to_lease = self.frames.timeline().is_some() && self.leases.is_empty();
        if has_nothing_to_lease && self.leases.admission.stop_waiting() {
            self.fetches.wake_now();
        }
        request
    }

    /// As [`Self::poll_lease`], with the playout's speed and the port's state. Without a renewal, the lease is to be
    /// given up. Answer each with [`Self::handle_renewal_answer`].
    #[inline]
    pub fn poll_renewal(&mut self, now: Moment) -> Option<(LeaseId, Option<Renewal>)> {
        let (id, terms) = match self.poll_lease(now)? {
            LeaseRequest::Renew(id, terms) => (id, terms),
            LeaseRequest::End(id) => return Some((id, None)),
        };
        let is_tight = self.readers.grant_was_tight;
        let playout = self.readers.get_mut(id).expect("terms are made from a playout");
        let mut renewal =
            renewal(now, terms, playout, &self.frames, self.leases.admission, is_tight);
        renewal.port = self.congestion.port_state();
        if let Some(port) = &mut renewal.port {
            port.by_unicast =
                port.unheard.contains(self.frames.map().layers().of(renewal.terms.position()));
        }
        Some((id, Some(renewal)))
    }

    /// A request about a lease is over. Without directions it failed, or ended the lease. Until a retry works, unicast
    /// brings the frames.
    pub fn handle_lease_answer(
        &mut self,
        now: Moment,
        id: LeaseId,
        directions: Option<Directions>,
    ) {
        self.leases.handle_answer(now, id, directions);
    }

    /// A request from [`Self::poll_renewal`] is over.
    pub fn handle_renewal_answer(&mut self, now: Moment, id: LeaseId, answer: LeaseAnswer) {
        let LeaseAnswer::Granted(directions, advice) = answer else {
            if matches!(answer, LeaseAnswer::Nothing) {
                self.leases.admission.stop_waiting();
            }
            return self.leases.handle_answer(now, id, None);
        };
        self.leases.handle_answer(now, id, Some(directions));
        self.congestion.handle_grant(
            now,
            directions.channels.unwrap_or_default(),
            &advice.layer_bps,
        );
        // Terms that counted on spare capacity no longer hold once it has gone.
        if !advice.spare && !self.readers.grant_was_tight {
            self.leases.renew_all();
        }
        self.readers.grant_was_tight = !advice.spare;
        if let Some(fetched_ms) = advice.opening_ms
            && self.leases.admission.is_waiting()
            && self.readers.share_opening(now, id, Duration::from_millis(fetched_ms.into()))
        {
            self.leases.renew_all();
        }
        self.leases.admission.handle_grant(now);
    }

    /// Whether the title comes only by unicast, and the sender has yet to admit the viewer's flow.
    pub(crate) fn awaits_flow(&self) -> bool {
        self.frames.scheme().unicast_only && self.flow.admitted().is_none()
    }

    /// A flow's id with a claim to send, or without one to give the flow up. Answer with [`FlowClaim::handle_answer`].
    pub(crate) fn poll_claim(&mut self, now: Moment) -> Option<(LeaseId, Option<Claim>)> {
        if now < self.flow.next_wake() {
            return None;
        }
        self.follow_readers(now);
        let room_bytes = self.storage.room_bytes(&self.frames);
        self.flow.poll(now, &self.frames, &self.readers, room_bytes, || LeaseId(self.rng.u64(..)))
    }
}

/// Timers and figures.
impl Viewer {
    /// When to poll again, if nothing happens before.
    pub fn next_wake(&self) -> Moment {
        let requests = self.leases.next_wake().min(self.fetches.next_wake());
        let groups = self.congestion.next_wake().min(self.layer_filter.next_wake());
        requests.min(groups).min(self.frames.next_wake())
    }

    /// Its figures so far.
    pub fn stats(&self) -> ViewerStats {
        let stalls = self.readers.stalls();
        ViewerStats {
            start_delay: stalls.start_delay,
            stalls: stalls.count,
            stalled: stalls.total,
            multicast_bytes: self.multicast_bytes,
            unicast_bytes: self.unicast_bytes,
        }
    }
}
