//! Counts what a sender sends, second by second.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

/// When a run outlasts this many bins, neighbouring bins are merged in pairs, which keeps memory bounded.
const MAX_BINS: usize = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct TrafficMeter {
    /// Frame bytes, without seals or headers, in bins of `1 << shift` seconds.
    bins: Vec<u64>,
    shift: u32,
    /// The most bytes in one second. Once bins are longer than that, each counts with its mean.
    busiest: u64,
    frame_bytes: u64,
    wire_bytes: u64,
}

impl TrafficMeter {
    pub(crate) fn add_frame_bytes(&mut self, now: Moment, bytes: u64) {
        let second = now.as_nanos() / 1_000_000_000;
        while second >> self.shift >= MAX_BINS as u64 {
            self.bins = self.bins.chunks(2).map(|pair| pair.iter().sum()).collect();
            self.shift += 1;
        }
        let bin = (second >> self.shift) as usize;
        self.bins.resize(self.bins.len().max(bin + 1), 0);
        self.bins[bin] += bytes;
        self.busiest = self.busiest.max(self.bins[bin] >> self.shift);
        self.frame_bytes += bytes;
    }

    pub(crate) fn add_wire_bytes(&mut self, bytes: u64) {
        self.wire_bytes += bytes;
    }

    /// The mean rate over the whole bins within a span, or over one bin if there is none.
    pub(crate) fn mean(&self, span: Range<Moment>) -> BitRate {
        let bin_nanos = 1_000_000_000 << self.shift;
        let first = span.start.as_nanos().div_ceil(bin_nanos);
        let count = (span.end.as_nanos() / bin_nanos).saturating_sub(first).max(1);
        let bytes = self.bins.iter().skip(first as usize).take(count as usize).sum();
        BitRate::of(bytes, Duration::from_secs(count << self.shift))
    }

    /// The rate in the busiest second.
    pub(crate) fn peak(&self) -> BitRate {
        BitRate::of(self.busiest, Duration::from_secs(1))
    }

    /// Scales a rate of frame bytes to one on the wire, by the overhead that has been measured.
    pub(crate) fn on_wire(&self, rate: BitRate) -> BitRate {
        rate * (self.wire_bytes as f64 / self.frame_bytes.max(1) as f64)
    }

    /// The rate over time, as at most `points` pairs of a time in minutes and the mean Mb/s until the next.
    pub(crate) fn curve(&self, points: usize) -> Vec<(f64, f64)> {
        let step = self.bins.len().div_ceil(points).max(1);
        let seconds = (step << self.shift) as f64;
        let point = |(place, bins): (usize, &[u64])| {
            (place as f64 * seconds / 60.0, bins.iter().sum::<u64>() as f64 * 8e-6 / seconds)
        };
        self.bins.chunks_exact(step).enumerate().map(point).collect()
    }
}
