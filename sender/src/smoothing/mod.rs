//! Work-ahead smoothing: plans that stay between two curves with few or small changes of rate
//! (Feng, "Time Constrained Bandwidth Smoothing for Interactive Video-on-Demand Systems").

mod corridor;
mod runs;
mod shortest_path;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use corridor::PlayoutCurve;
pub(crate) use corridor::{Corridor, CurvePoint, height, slope};
use fuzzycast_common::units::BitRate;
use runs::RateDecrease;
pub(crate) use shortest_path::shortest_path;

pub use crate::aliases::smoothing::*;

/// What a plan keeps lowest. All but TCBA have the lowest peak that the buffer allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Algorithm {
    /// The fewest increases of rate
    Cba,
    /// The fewest changes of rate
    Mcba,
    /// The least variance of rate
    #[default]
    Mvba,
    /// The least time in the buffer
    Rcbs,
    /// As cba, with no byte in the buffer for longer than --residency
    Tcba,
    /// As tcba, except where that would raise the peak
    Rtcba,
}

/// What a plan must keep to.
#[derive(Clone, Copy, Debug)]
pub struct Constraints {
    /// The most bytes that the viewer holds.
    pub buffer: u64,
    /// From the first byte sent until play begins.
    pub wait: Duration,
    /// The longest that a byte may wait in the buffer, under TCBA and RTCBA.
    pub residency: Duration,
}

/// How much of a title has been sent at each time: a few runs at a constant rate.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(crate) corners: Vec<CurvePoint>,
    /// The corridor that the plan stays within.
    pub(crate) corridor: Corridor,
}

impl Plan {
    /// Computes a plan, in about linear time.
    pub fn new(playout: &PlayoutCurve, algorithm: Algorithm, constraints: Constraints) -> Self {
        let Constraints { buffer, wait, residency } = constraints;
        let plain = playout.corridor(buffer, wait, None);
        let time_limited = || playout.corridor(buffer, wait, Some(residency));
        let corridor = match algorithm {
            Algorithm::Tcba => time_limited(),
            Algorithm::Rtcba => time_limited().widened_for(plain.least_peak()),
            _ => plain,
        };
        let corners = match algorithm {
            Algorithm::Mvba => corridor.corners(&corridor.shortest_path()),
            Algorithm::Rcbs => corridor.corners(&corridor.latest(corridor.least_peak())),
            Algorithm::Mcba => runs::corners(&corridor, RateDecrease::Furthest),
            _ => runs::corners(&corridor, RateDecrease::AtCriticalPoint),
        };
        Self { corners, corridor }
    }

    /// Each run's start and end, in seconds from when play begins, and its rate.
    pub fn runs(&self) -> impl Iterator<Item = (f64, f64, BitRate)> {
        let rate = |from, to| BitRate::from_bps(slope(from, to).max(0.0) * 8.0);
        self.corners.windows(2).map(move |run| (run[0].0, run[1].0, rate(run[0], run[1])))
    }

    /// The rate of the fastest run.
    pub fn peak(&self) -> BitRate {
        self.runs().map(|(.., rate)| rate).fold(BitRate::ZERO, BitRate::max)
    }

    /// How many times the rate changes.
    pub fn changes(&self) -> usize {
        self.corners.len() - 2
    }

    /// How many times the rate rises.
    pub fn increases(&self) -> usize {
        self.runs().zip(self.runs().skip(1)).filter(|(before, after)| after.2 > before.2).count()
    }

    /// The standard deviation of the rate over time.
    pub fn deviation(&self) -> BitRate {
        let (first, last) = (self.corners[0], self.corners[self.corners.len() - 1]);
        let mean = slope(first, last) * 8.0;
        let squares = self.runs().map(|(from, to, rate)| (to - from) * (rate.bps() - mean).powi(2));
        BitRate::from_bps((squares.sum::<f64>() / (last.0 - first.0)).sqrt())
    }

    /// The longest that any byte waits in the buffer. The first byte of a picture waits longest.
    pub fn residency(&self, playout: &PlayoutCurve) -> Duration {
        let (mut run, mut before, mut longest) = (0, 0.0, 0.0);
        for (due, total) in playout.points().filter(|(_, total)| *total > 0.0) {
            // Look half a byte in, so that a pause in sending before the picture does not count as its start.
            let byte = before + 0.5;
            while run + 2 < self.corners.len() && self.corners[run + 1].1 < byte {
                run += 1;
            }
            let (from, to) = (self.corners[run], self.corners[run + 1]);
            if total > before {
                longest = f64::max(longest, due - (from.0 + (byte - from.1) / slope(from, to)));
            }
            before = total;
        }
        Duration::try_from_secs_f64(longest).unwrap_or_default()
    }
}
