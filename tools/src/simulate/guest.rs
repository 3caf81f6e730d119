//! One simulated viewer: the receiver's real core, with a link before it and a player behind.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::LayerIndex;
use fuzzycast_common::title::{FrameIndex, PacketSize, Timeline};
use fuzzycast_common::units::Moment;
use fuzzycast_receiver::store::{DiskStats, Store, Weightless};
use fuzzycast_receiver::viewer::{Fetch, PacketSet, ReaderId, Tally, Via, Viewer};

use super::Scenario;
use super::link::Link;

const READER: ReaderId = ReaderId(0);
/// From a viewer's coming until the switch forwards its groups.
const JOIN_DELAY: Duration = Duration::from_millis(20);

/// One frame going by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Transmission {
    pub(super) frame: FrameIndex,
    pub(super) layer: LayerIndex,
    pub(super) bytes: u64,
    pub(super) packets: u8,
    /// A viewer who joined after its first packet misses the frame.
    pub(super) started: Moment,
}

/// How one viewer fared.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Experience {
    pub(super) tally: Tally,
    /// All that reached it, wanted or not.
    pub(super) received_bytes: u64,
    pub(super) busiest_second_bytes: u64,
    pub(super) peak_frames: u32,
    pub(super) disk: Option<DiskStats>,
}

pub(super) struct Guest {
    pub(super) viewer: Viewer,
    hearing_from: Moment,
    link: Link,
    /// The frame that the player takes next, at its deadline.
    next: FrameIndex,
    second_ends: Moment,
    second_bytes: u64,
    store: Option<Box<Store<Weightless>>>,
    experience: Experience,
}

impl Guest {
    pub(super) fn arrive(
        now: Moment,
        scenario: &Scenario,
        seed: u64,
        store: Option<Store<Weightless>>,
    ) -> Self {
        let timeline = scenario.title.timeline();
        let layout = timeline.layout();
        let mut viewer =
            Viewer::new(layout, scenario.title.layers().clone(), PacketSize::FULL, seed);
        if scenario.unicast {
            viewer.handle_timeline(Arc::clone(timeline));
        }
        viewer.handle_open(
            now,
            READER,
            FrameIndex(0)..FrameIndex(layout.frame_count()),
            scenario.wait,
        );
        Self {
            viewer,
            hearing_from: now + JOIN_DELAY,
            link: Link::new(scenario.link_loss, seed),
            next: FrameIndex(0),
            second_ends: now,
            second_bytes: 0,
            store: store.map(Box::new),
            experience: Experience::default(),
        }
    }

    /// Says whether anything changed for the viewer.
    #[inline]
    pub(super) fn hear(&mut self, now: Moment, timeline: &Timeline, sent: &Transmission) -> bool {
        if !self.viewer.layers().contains(sent.layer) || sent.started < self.hearing_from {
            return false;
        }
        self.count(now, sent.bytes);
        if !self.viewer.wants(sent.frame) {
            return false;
        }
        let (lost, all) = (self.link.losses(sent.packets), PacketSet::run(0..sent.packets));
        if lost.is_empty() {
            self.accept(now, timeline, sent.frame, Via::Multicast);
        } else if lost != all {
            self.gather(now, timeline, sent.frame, all.without(lost), Via::Multicast);
        }
        true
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
        let bytes = self.viewer.tally().unicast_bytes - before;
        self.count(now, bytes);
        bytes
    }

    #[inline]
    fn count(&mut self, now: Moment, bytes: u64) {
        if now >= self.second_ends {
            (self.second_ends, self.second_bytes) = (now + Duration::from_secs(1), 0);
        }
        self.second_bytes += bytes;
        self.experience.received_bytes += bytes;
        self.experience.busiest_second_bytes =
            self.experience.busiest_second_bytes.max(self.second_bytes);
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
        self.experience.peak_frames = self.experience.peak_frames.max(self.viewer.held());
    }

    /// The player takes every frame that is here and due.
    #[inline]
    pub(super) fn play(&mut self, now: Moment, timeline: &Timeline) {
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

    /// Whether it needs nothing more from the sender.
    pub(super) fn has_everything(&self) -> bool {
        self.viewer.layers().count() == 0
    }

    /// Plays to the end.
    pub(super) fn leave(mut self, timeline: &Timeline) -> Experience {
        let mut tally = self.viewer.tally();
        tally.stalls += u64::from(!self.has_everything());
        self.play(Moment::NEVER, timeline);
        Experience { tally, disk: self.store.map(|store| store.stats()), ..self.experience }
    }
}
