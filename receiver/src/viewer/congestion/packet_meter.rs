//! Measures a port from one title's packets: its speed by their spacing, and overflows of its queue by their loss.

use std::ops::RangeInclusive;
use std::time::Duration;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_common::wire::TIMED_PACKETS;

use crate::viewer::frames::Reassembly;

/// A full queue drops the rest of a burst, so this many packets lost in a row count as congestion. Of
/// 10% random loss, only a thirtieth comes in such runs.
const RUN: u8 = 3;
/// Limits on the frames that are watched for loss at once, and on the speeds that are kept until they are read.
const MAX_OPEN: usize = 64;
const MAX_SPEEDS: usize = 16;
/// The fewest and the most packets in a train. The most still lie within a frame's first burst.
pub(crate) const TRAIN: RangeInclusive<u8> = 5..=TIMED_PACKETS;
/// A rate limiter lets the first packets after a pause through at once, so the timing starts after these.
const UNTIMED_PACKETS: u8 = 2;
/// Short bursts cannot be timed well. So if a port loses over `FULL_LOSS` of them in a period of `FULL_TIME`, and holds
/// up unicast too, its speed is taken to be its throughput in that period.
const FULL_TIME: Duration = Duration::from_millis(500);
const FULL_LOSS: f64 = 0.02;

/// A multicast packet, as it came off the wire.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Arrival {
    pub(crate) frame: FrameIndex,
    /// Its place in the frame's record; `None` if it is parity.
    packet: Option<u8>,
    wire_bytes: u64,
    /// When the network card had it, by any one clock.
    stamp: Duration,
}

impl Arrival {
    /// A packet of `frame`, whose size with all headers is `wire_bytes`.
    pub fn new(frame: FrameIndex, packet: Option<u8>, wire_bytes: u64, stamp: Duration) -> Self {
        Self { frame, packet, wire_bytes, stamp }
    }
}

/// What a meter has seen since it was last read.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Measurement {
    /// The speed at which each train came.
    pub(super) speeds: Vec<BitRate>,
    pub(super) received: u32,
    pub(super) lost_in_runs: u32,
    /// Whether the port has both lost packets and held unicast up.
    pub(super) is_full: bool,
}

/// The first packets of a frame. They left the sender back to back, so the slowest link on the way
/// has spaced them at its own speed.
#[derive(Debug)]
struct PacketTrain {
    frame: FrameIndex,
    /// How many packets have come.
    count: u8,
    /// The packet of the record that should come next. If another does, the train is given up.
    next: Option<u8>,
    started: Duration,
    wire_bytes: u64,
}

/// A frame whose last packet has not come.
#[derive(Debug)]
struct UnfinishedFrame {
    frame: FrameIndex,
    next: u8,
    packets: u8,
    last_packet_at: Moment,
}

/// All that has come of the title since `began`, by multicast and by unicast.
#[derive(Clone, Copy, Debug, Default)]
struct Throughput {
    began: Moment,
    wire_bytes: u64,
    /// These two count multicast packets.
    received: u64,
    lost: u64,
}

#[derive(Debug, Default)]
pub(crate) struct PacketMeter {
    /// Whether only pairs of packets can be timed, as in evenly paced streams and in small frames.
    pub(crate) has_short_bursts: bool,
    /// A rate limiter may let every pair through unspaced. Once the port has been full, they are not timed.
    has_been_full: bool,
    throughput: Throughput,
    train: Option<PacketTrain>,
    open: Vec<UnfinishedFrame>,
    measurement: Measurement,
}

impl PacketMeter {
    /// `packets` is how many the frame's record has.
    #[inline]
    pub(crate) fn handle_arrival(&mut self, now: Moment, arrival: Arrival, packets: u8) {
        self.throughput.wire_bytes += arrival.wire_bytes;
        self.throughput.received += 1;
        if !self.has_short_bursts && packets >= *TRAIN.start() {
            self.time(arrival, UNTIMED_PACKETS, packets.min(*TRAIN.end()));
        } else if self.has_short_bursts && !self.has_been_full {
            self.time(arrival, 1, 2);
        }
        if let Some(packet) = arrival.packet {
            self.count(now, arrival.frame, packet, packets);
        }
    }

    /// Times a train from its `first` packet to its `last`, counted from one.
    #[inline]
    fn time(&mut self, arrival: Arrival, first: u8, last: u8) {
        let Arrival { frame, packet, wire_bytes, stamp } = arrival;
        let train = match &mut self.train {
            Some(train) if train.frame == frame => train,
            other => other.insert(PacketTrain {
                frame,
                count: 0,
                next: None,
                started: stamp,
                wire_bytes: 0,
            }),
        };
        let is_broken = train.next.is_some() && train.next != packet;
        train.count = if is_broken { u8::MAX } else { train.count.saturating_add(1) };
        train.next = packet.map(|packet| packet.saturating_add(1));
        if train.count <= first {
            train.started = stamp;
        } else {
            train.wire_bytes += wire_bytes;
        }
        if train.count == last && self.measurement.speeds.len() < MAX_SPEEDS {
            self.measurement.speeds.push(match stamp.saturating_sub(train.started) {
                Duration::ZERO => BitRate::UNLIMITED,
                time => BitRate::of(train.wire_bytes, time),
            });
        }
    }

    /// Counts a packet, and any that were lost before it. Packets before a frame's first to arrive do not count as
    /// lost, since they may have been sent before the group was joined.
    #[inline]
    fn count(&mut self, now: Moment, frame: FrameIndex, packet: u8, packets: u8) {
        self.measurement.received = self.measurement.received.saturating_add(1);
        let place = self.open.iter().rposition(|open| open.frame == frame);
        if let Some(open) = place.map(|place| self.open.swap_remove(place)) {
            self.lose(packet.saturating_sub(open.next));
        }
        if packet < packets.saturating_sub(1) && self.open.len() < MAX_OPEN {
            self.open.push(UnfinishedFrame {
                frame,
                next: packet + 1,
                packets,
                last_packet_at: now,
            });
        }
    }

    fn lose(&mut self, run: u8) {
        self.throughput.lost += u64::from(run);
        if is_overflow(run) {
            self.measurement.lost_in_runs =
                self.measurement.lost_in_runs.saturating_add(run.into());
        }
    }

    pub(crate) fn handle_fetched(&mut self, wire_bytes: u64) {
        self.throughput.wire_bytes += wire_bytes;
    }

    /// `is_starved` is whether unicast has fallen behind, though the sender has room.
    pub(crate) fn read(&mut self, now: Moment, is_starved: bool) -> Measurement {
        let is_over = |open: &UnfinishedFrame| open.last_packet_at + Reassembly::TIMEOUT <= now;
        while let Some(place) = self.open.iter().position(is_over) {
            let open = self.open.swap_remove(place);
            self.lose(open.packets - open.next);
        }
        let Throughput { began, wire_bytes, received, lost } = self.throughput;
        if now >= began + FULL_TIME {
            // Random loss does not hold unicast up as well, so the port is full.
            if self.has_short_bursts
                && is_starved
                && lost as f64 > (received + lost) as f64 * FULL_LOSS
            {
                self.measurement.speeds = vec![BitRate::of(wire_bytes, now - began)];
                self.has_been_full = true;
                self.measurement.is_full = true;
            }
            self.throughput = Throughput { began: now, ..Throughput::default() };
        }
        std::mem::take(&mut self.measurement)
    }
}

/// Whether so many packets lost in a row point to a full queue.
pub(crate) fn is_overflow(run: u8) -> bool {
    run >= RUN
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads a frame of 35 packets of which these came, a millisecond apart.
    fn measure(packets: impl Iterator<Item = u8>) -> Measurement {
        let mut meter = PacketMeter::default();
        for (millis, packet) in (0..).zip(packets) {
            let stamp = Duration::from_millis(millis);
            let arrival = Arrival::new(FrameIndex(7), Some(packet), 1500, stamp);
            meter.handle_arrival(Moment::ZERO, arrival, 35);
        }
        meter.read(Moment::ZERO + Reassembly::TIMEOUT, false)
    }

    #[test]
    fn with_short_bursts_a_port_is_as_fast_as_what_came_if_it_lost_packets_and_held_unicast_up() {
        let speeds = |is_starved, step: u8| {
            let mut meter = PacketMeter { has_short_bursts: true, ..PacketMeter::default() };
            for packet in (0..20).map(|place| place * step) {
                let arrival = Arrival::new(FrameIndex(7), Some(packet), 1500, Duration::ZERO);
                meter.handle_arrival(Moment::ZERO, arrival, 19 * step + 1);
            }
            meter.handle_fetched(20_000);
            meter.read(Moment::ZERO + FULL_TIME, is_starved).speeds
        };
        assert_eq!(speeds(true, 2), [BitRate::from_bps(800e3)]);
        assert_eq!(speeds(false, 2), []);
        assert_eq!(speeds(true, 1), [BitRate::UNLIMITED]);
    }

    #[test]
    fn the_spacing_of_a_frames_first_packets_gives_the_ports_speed() {
        let speeds = vec![BitRate::from_bps(12e6)];
        assert_eq!(measure(0..35), Measurement { speeds, received: 35, ..Measurement::default() });
        assert_eq!(measure((0..4).chain(18..35)).speeds, []);
    }

    #[test]
    fn only_runs_of_lost_packets_count_and_not_those_before_a_join() {
        assert_eq!(measure((0..35).filter(|packet| packet % 5 > 1)).lost_in_runs, 0);
        assert_eq!(measure((0..12).chain(18..30)).lost_in_runs, 11);
        assert_eq!(measure(20..35).lost_in_runs, 0);
    }
}
