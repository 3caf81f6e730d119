//! One simulated person: a path through the story, and a port that all its portions share.

use std::ops::Range;

use fuzzycast_common::story::PortionIndex;
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_receiver::store::DiskStats;
use fuzzycast_receiver::viewer::{Fetch, Port, Tally};

use super::guest::{Guest, Heard, Transmission};
use super::port::SwitchPort;

/// How one person fared.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Experience {
    /// Whether the sender had no room for them.
    pub(super) refused: bool,
    /// On the portions that they played.
    pub(super) tally: Tally,
    pub(super) played_bytes: u64,
    /// All that reached them, wanted or not.
    pub(super) received_bytes: u64,
    pub(super) busiest_second_bytes: u64,
    /// The multicast packets that were sent to their port, if it has a limit, and those that it dropped.
    pub(super) offered_packets: u64,
    pub(super) dropped_packets: u64,
    /// In any one portion.
    pub(super) peak_buffer_bytes: u64,
    pub(super) disk: Option<DiskStats>,
}

/// A port with a limit: as it is, and as the receiver's core sees it.
#[derive(Debug)]
pub(super) struct SlowPort {
    /// Each fetch has the number of its guest.
    pub(super) switch: SwitchPort<(usize, Fetch)>,
    pub(super) control: Port,
    /// The earliest of its wakes in the world's events.
    pub(super) wake: Moment,
}

#[derive(Debug, Default)]
pub(super) struct Party {
    pub(super) port: Option<Box<SlowPort>>,
    pub(super) path: Vec<PortionIndex>,
    /// Where on the path they are, and when that portion ends.
    pub(super) step: usize,
    pub(super) ends: Moment,
    /// The portions that they listen to or have heard, each with its guest's number.
    pub(super) guests: Vec<(PortionIndex, usize)>,
    /// The second of the clock that is being counted, and the bytes in it and the one before.
    second: u64,
    second_bytes: [u64; 2],
    pub(super) experience: Experience,
}

impl Party {
    pub(super) fn new(path: Vec<PortionIndex>, link_rate: Option<BitRate>) -> Self {
        let port = link_rate.map(|rate| {
            let switch = SwitchPort::new(rate);
            Box::new(SlowPort { switch, control: Port::default(), wake: Moment::NEVER })
        });
        Self { path, port, ..Self::default() }
    }

    /// Passes a burst through its port to one of its guests. `None` if the guest has not joined its group.
    pub(super) fn pass(
        &mut self,
        now: Moment,
        timeline: &Timeline,
        sent: &Transmission,
        guest: &mut Guest,
    ) -> Option<Heard> {
        let (heard, passed) =
            guest.hear_burst(now, timeline, sent, &mut self.port.as_mut()?.switch)?;
        let (offered, passed) = (sent.burst.packets.len() as u64, u64::from(passed));
        self.experience.offered_packets += offered;
        self.experience.dropped_packets += offered - passed;
        self.count(now..now, sent.burst.payload_bytes * passed / offered);
        Some(heard)
    }

    /// Counts bytes that came evenly over a span of time.
    #[inline]
    pub(super) fn count(&mut self, span: Range<Moment>, bytes: u64) {
        const SECOND: u64 = 1_000_000_000;
        let (start, end) = (span.start.as_nanos(), span.end.as_nanos());
        if end / SECOND > self.second {
            self.second_bytes =
                [0, if end / SECOND == self.second + 1 { self.second_bytes[0] } else { 0 }];
            self.second = end / SECOND;
        }
        let boundary = self.second * SECOND;
        if start >= boundary {
            self.second_bytes[0] += bytes;
        } else {
            self.second_bytes[0] += bytes * (end - boundary) / (end - start);
            self.second_bytes[1] += bytes * (boundary - start).min(SECOND) / (end - start);
        }
        self.experience.received_bytes += bytes;
        self.experience.busiest_second_bytes =
            self.second_bytes.into_iter().fold(self.experience.busiest_second_bytes, u64::max);
    }

    /// Adds how a guest fared with a portion.
    pub(super) fn add(&mut self, portion: PortionIndex, guest: Experience) {
        let (all, tally) = (&mut self.experience, guest.tally);
        all.tally.unicast_bytes += tally.unicast_bytes;
        all.peak_buffer_bytes = all.peak_buffer_bytes.max(guest.peak_buffer_bytes);
        if self.path.contains(&portion) {
            all.played_bytes += guest.played_bytes;
            all.tally.stalls += tally.stalls;
            all.tally.stalled += tally.stalled;
            all.tally.multicast_bytes += tally.multicast_bytes;
            all.tally.start_delay = all.tally.start_delay.max(tally.start_delay);
            all.disk = all.disk.or(guest.disk);
        }
    }
}
