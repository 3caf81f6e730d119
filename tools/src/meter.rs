//! Counts what a sender sends, second by second.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

/// Past this many seconds, neighbouring seconds are added together, which keeps memory bounded.
const MAX_BINS: usize = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Meter {
    /// Frame bytes, without seals or headers, in bins of `1 << shift` seconds.
    bins: Vec<u64>,
    shift: u32,
    /// The most in one second, or later the mean of one bin.
    busiest: u64,
    frame_bytes: u64,
    wire_bytes: u64,
}

impl Meter {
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

    /// The busiest second.
    pub(crate) fn peak(&self) -> BitRate {
        BitRate::of(self.busiest, Duration::from_secs(1))
    }

    /// What a rate of frame bytes comes to on the wire.
    pub(crate) fn on_wire(&self, rate: BitRate) -> BitRate {
        rate * (self.wire_bytes as f64 / self.frame_bytes.max(1) as f64)
    }

    /// About `points` pairs of minutes and megabits a second, each the mean of its stretch.
    pub(crate) fn curve(&self, points: usize) -> Vec<(f64, f64)> {
        let step = self.bins.len().div_ceil(points).max(1);
        let seconds = (step << self.shift) as f64;
        let point = |(place, bins): (usize, &[u64])| {
            (place as f64 * seconds / 60.0, bins.iter().sum::<u64>() as f64 * 8e-6 / seconds)
        };
        self.bins.chunks_exact(step).enumerate().map(point).collect()
    }
}

/// A rate, and how many of one viewer's `stream` that is.
pub(crate) fn in_streams(bps: f64, stream: BitRate) -> String {
    format!("{} ({:.2} streams)", BitRate::from_bps(bps), bps / stream.bps())
}
