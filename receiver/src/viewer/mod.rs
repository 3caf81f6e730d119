//! The receiver's core: which layers to hear, which frames to keep and what to fetch. It does no
//! I/O, reads no clock and holds no frame's bytes.

mod admission;
mod claiming;
mod hearing;
mod leasing;
mod ledger;
mod line;
mod lines;
mod mending;
mod playback;
mod player;
mod port;
mod reassembly;
mod repair;
#[cfg(test)]
mod tests;
mod tuning;

use std::sync::Arc;
use std::time::Duration;

use admission::Admission;
pub use admission::LeaseAnswer;
pub(crate) use claiming::Carried;
use claiming::Claiming;
use fuzzycast_common::catalogue::{Layers, SchemeInfo};
use fuzzycast_common::title::{FrameIndex, Layout, PacketSize, SEAL_BYTES, Timeline};
use fuzzycast_common::units::{Moment, PlayTime};
use hearing::Hearing;
pub use leasing::LeaseRequest;
use leasing::Leasing;
use ledger::Ledger;
use line::{Conditions, Lateness, Line};
pub use line::{ReaderId, Start};
use mending::Mending;
pub use mending::{PartialFrame, Recovery};
pub use player::{Playback, Player, PlayerId, PlayerState};
pub use port::{Arrival, Port};
use reassembly::Reassembly;
pub use reassembly::{PacketSet, Pieces, Placement};
pub use repair::Fetch;
use repair::Repair;
pub use tuning::share_port;

pub use crate::aliases::viewer::*;

/// How packets came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// From one of the title's groups.
    Multicast,
    /// In answer to a [`Fetch`].
    Unicast,
}

/// How a viewer has fared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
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

/// One receiver's view of one title, shared by all who read it there.
///
/// Tell it of readers with `handle_open`, `handle_progress` and `handle_close`. Give it packets
/// with [`Self::handle_packets`]; when a record is whole, check it and call [`Self::handle_frame`]
/// or `handle_bad_frame`. After any of these, and at [`Self::next_wake`], hear just
/// [`Self::channels`], drop the frames before [`Self::floor`], and drain [`Self::poll_partial_frame`],
/// [`Self::poll_recovery`], [`Self::poll_fetch`] and [`Self::poll_lease`].
#[derive(Debug)]
pub struct Viewer {
    layout: Layout,
    pickup: SchemeInfo,
    admission: Admission,
    claiming: Claiming,
    hearing: Hearing,
    /// How many layers it may hear, if it shares a port with the other portions of a story.
    ears: Option<u8>,
    /// When the next layer comes within its lookahead.
    sight_wake: Moment,
    packet_size: PacketSize,
    timeline: Option<Arc<Timeline>>,
    ledger: Ledger,
    partials: Reassembly,
    mending: Mending,
    lines: Vec<Line>,
    repair: Repair,
    /// If the scheme needs leases.
    leasing: Option<Leasing>,
    rng: fastrand::Rng,
    rewind_frames: u32,
    /// With no disk, how many frames ahead of each reader there is room for.
    reach: Option<u32>,
    /// The value of `reach` while the disk works, to go back to after a disk failure.
    usual_reach: Option<u32>,
    /// Whether the sender has room for more than players are known to need: by the load that it
    /// announces, and by its last grant.
    spare_capacity: bool,
    spare_granted: bool,
    read_whole_on_opening: bool,
    /// If the first reader is a player that reports and has yet to start: which, and when it came.
    starting: Option<(PlayerId, Moment)>,
    /// The players that have said that they are stalled, and the time up to which that is counted.
    stalled_players: Vec<(PlayerId, Moment)>,
    tally: Tally,
}

impl Viewer {
    /// A viewer with nothing yet. `seed` is for jitter and the names of leases.
    pub fn new(
        layout: Layout,
        pickup: SchemeInfo,
        layers: Layers,
        packet_size: PacketSize,
        seed: u64,
    ) -> Self {
        Self {
            layout,
            packet_size,
            pickup,
            admission: Admission::default(),
            claiming: Claiming::default(),
            hearing: Hearing::default(),
            ears: None,
            sight_wake: Moment::NEVER,
            timeline: None,
            ledger: Ledger::new(layers, layout.frame_count()),
            partials: Reassembly::new(64),
            mending: Mending::default(),
            lines: Vec::new(),
            repair: Repair::new(),
            leasing: (pickup.leased && !pickup.unicast_only).then(Leasing::default),
            rng: fastrand::Rng::with_seed(seed),
            rewind_frames: 0,
            reach: None,
            usual_reach: None,
            spare_capacity: true,
            spare_granted: true,
            read_whole_on_opening: false,
            starting: None,
            stalled_players: Vec::new(),
            tally: Tally::default(),
        }
    }

    /// Keeps this many frames behind the hindmost reader.
    pub fn set_rewind(&mut self, frames: u32) {
        self.rewind_frames = frames;
    }

    /// Keeps at most this many frames in pieces.
    pub(crate) fn set_partial_limit(&mut self, frames: usize) {
        self.partials.set_limit(frames);
    }

    /// The title's timeline has been fetched, so every deadline is known and repair can begin.
    ///
    /// # Panics
    /// If it has another layout.
    pub fn handle_timeline(&mut self, timeline: Arc<Timeline>) {
        assert_eq!(timeline.layout(), self.layout);
        self.ledger.sort_into(self.ledger.layers().clone(), Some(&timeline));
        self.timeline = Some(timeline);
        self.leasing.iter_mut().for_each(Leasing::look_again);
        self.locate_lines();
    }

    /// The title now comes from another sender, or another run of the same one.
    pub(crate) fn handle_new_sender(&mut self, pickup: SchemeInfo, layers: &Layers) {
        self.pickup = pickup;
        if layers != self.ledger.layers() {
            self.ledger.sort_into(layers.clone(), self.timeline.as_deref());
        }
        self.leasing = (pickup.leased && !pickup.unicast_only)
            .then(|| self.leasing.take().unwrap_or_default());
        self.leasing.iter_mut().for_each(Leasing::renew_all);
    }

    /// No request that is under way will be answered, and the sender knows nothing of this viewer.
    pub(crate) fn forget_requests(&mut self) {
        self.ledger.set_requested(FrameIndex(0)..FrameIndex(self.layout.frame_count()), false);
        (self.repair, self.leasing) =
            (Repair::new(), self.leasing.take().map(|_| Leasing::default()));
        self.claiming.forget();
        self.admission.handle_new_sender();
        self.locate_lines();
    }

    /// Frames are cut or coded differently from now on, so what there is of damaged ones is no use.
    pub(crate) fn forget_pieces(&mut self, packet_size: PacketSize) {
        self.packet_size = packet_size;
        self.partials.clear();
        self.mending.clear();
    }

    /// There is room for only this many frames ahead of a reader. Unicast must bring the rest.
    pub(crate) fn set_reach(&mut self, frames: u32) {
        self.reach = Some(frames.max(1));
        self.usual_reach = self.reach;
    }

    /// The store has dropped everything, and from now on has room for only this many frames. Says
    /// whether that is news.
    pub(crate) fn do_without_disk(&mut self, frames: u32) -> bool {
        self.ledger.drop_all();
        self.mending.clear();
        self.locate_lines();
        self.reach.replace((frames / 2 / self.lines.len().max(1) as u32).max(1)).is_none()
    }

    /// Undoes [`Self::do_without_disk`].
    pub(crate) fn use_disk_again(&mut self) {
        self.reach = self.usual_reach;
        self.locate_lines();
        self.look_again();
    }

    #[inline]
    fn all_packets(&self, frame: FrameIndex) -> PacketSet {
        PacketSet::run(0..self.packet_size.count(self.layout.record_len(frame)))
    }

    #[inline]
    fn conditions(&self) -> Conditions {
        Conditions {
            frame_bytes: self.layout.frame_bytes() as u64,
            spare_capacity: self.spare_capacity && self.spare_granted,
            read_whole_on_opening: self.read_whole_on_opening,
        }
    }

    fn locate_lines(&mut self) {
        if let Some(timeline) = &self.timeline {
            self.lines.iter_mut().for_each(|line| line.locate(timeline));
        }
    }

    /// Whether a frame would be kept if it came.
    #[inline]
    pub fn wants(&self, frame: FrameIndex) -> bool {
        let within = |reach| self.cursors().any(|cursor| frame.0.wrapping_sub(cursor.0) < reach);
        self.ledger.wants(frame) && self.reach.is_none_or(within)
    }

    /// Whether a frame is here.
    #[inline]
    pub fn holds(&self, frame: FrameIndex) -> bool {
        self.ledger.holds(frame)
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
        let fetched = if via == Via::Unicast { self.title_bytes(frame, packets) } else { 0 };
        self.tally.unicast_bytes += u64::from(fetched);
        if !self.wants(frame) {
            return None;
        }
        let all = self.all_packets(frame);
        Some(self.partials.add(now, frame, all, Pieces { packets, ..Pieces::default() }, fetched))
    }

    /// The bytes of the title in those packets of a frame's record.
    fn title_bytes(&self, frame: FrameIndex, packets: PacketSet) -> u32 {
        let spans =
            packets.runs().map(|run| self.packet_size.span(self.layout.record_len(frame), run));
        spans.map(|span| span.end.saturating_sub(span.start.max(SEAL_BYTES)) as u32).sum()
    }

    /// A record has passed its check. `via` is how it came whole, or multicast if it came in
    /// packets. Returns whether it is wanted, in which case the caller must keep it.
    #[inline]
    pub fn handle_frame(
        &mut self,
        now: Moment,
        frame: FrameIndex,
        play_time: PlayTime,
        via: Via,
    ) -> bool {
        let len = self.layout.frame_len(frame) as u64;
        if via == Via::Unicast {
            self.tally.unicast_bytes += len;
        }
        let wanted =
            self.wants(frame) && (via == Via::Unicast || self.in_sight_at(play_time) <= now);
        if wanted {
            if via == Via::Multicast {
                let fetched = self.partials.get(frame).map_or(0, |partial| partial.fetched);
                self.tally.multicast_bytes += len.saturating_sub(fetched.into());
            }
            self.follow_readers(now);
            self.ledger.hold(frame, play_time);
            self.judge_arrival(now, frame, play_time);
            let parity = self
                .partials
                .get(frame)
                .filter(|_| via == Via::Multicast)
                .map(|partial| partial.pieces.parity);
            self.mending.note(frame, None, parity.unwrap_or_default());
        }
        self.partials.remove(frame);
        wanted
    }

    #[inline]
    fn judge_arrival(&mut self, now: Moment, frame: FrameIndex, play_time: PlayTime) {
        for line in &mut self.lines {
            match line.handle_arrival(now, frame, play_time) {
                Some(Lateness::Start(time)) if line.first => {
                    *self.tally.start_delay.get_or_insert_default() += time
                }
                Some(Lateness::Stall { time, first }) => {
                    self.tally.stalls += u64::from(first);
                    self.tally.stalled += time;
                }
                _ => {}
            }
        }
    }

    /// A record failed its check, or there was no room for it. It is wanted as if it had not come.
    pub(crate) fn handle_bad_frame(&mut self, frame: FrameIndex) {
        self.partials.remove(frame);
        self.ledger.suspect(frame);
    }

    /// Whether no frame is wanted.
    #[inline]
    pub fn has_everything(&self) -> bool {
        self.ledger.lacking() == 0
    }

    /// Frames before this will not be read again, unless a reader seeks back.
    pub fn floor(&self) -> FrameIndex {
        self.ledger.floor()
    }

    /// How many frames are here.
    #[inline]
    pub fn held(&self) -> u32 {
        self.ledger.held()
    }

    /// How it has fared.
    pub fn tally(&self) -> Tally {
        self.tally
    }
}
