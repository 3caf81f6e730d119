//! Timestamps that start again part of the way through, as in VOBs that were joined with `cat`.

use std::collections::{BTreeMap, BTreeSet};

use super::ProbedPacket;
use crate::container::timestamp_splicer::{MAX_GAP, MAX_STEP_BACK};
use crate::container::{Outliers, SampleRole, Splicer, Ticks, Timestamp};

/// The formats that play on when their timestamps start again.
const JOINABLE: [&str; 3] = ["flv", "mpeg", "ogg"];

/// Watches the first pass over a file for timestamps that jump, and so need a second pass.
#[derive(Default)]
pub(super) struct RestartDetector {
    format: &'static str,
    streams: BTreeMap<usize, LatestTimestamp>,
    /// The latest time of any stream.
    now: Option<Timestamp>,
    outliers: Outliers,
    has_jump: bool,
}

struct LatestTimestamp {
    time: Timestamp,
    /// Whether it came within a second of the one before, which the pictures of a slide show do not.
    is_steady: bool,
}

impl RestartDetector {
    pub(super) fn new(format: &'static str) -> Self {
        Self { format, ..Self::default() }
    }

    pub(super) fn note(&mut self, packet: &ProbedPacket) {
        if packet.role != SampleRole::Main || !JOINABLE.contains(&self.format) {
            return;
        }
        let time = packet.time;
        if packet.span.is_some() {
            self.outliers.note(packet.stream, packet.number, Ticks::from(time));
        }
        let mut is_steady = false;
        if let Some(latest) = self.streams.get(&packet.stream) {
            // In the other formats, a step forwards is a pause that players sit through.
            let leaps = self.format == "mpeg"
                && latest.is_steady
                && self.now.is_some_and(|now| time - now > MAX_GAP);
            self.has_jump |= leaps || latest.time - time > MAX_STEP_BACK;
            is_steady = time - latest.time < MAX_STEP_BACK;
        }
        self.streams.insert(packet.stream, LatestTimestamp { time, is_steady });
        self.now = self.now.max(Some(time));
    }

    /// `None` if no timestamp jumped, so that the file needs no second pass.
    pub(super) fn into_retimer(self) -> Option<Retimer> {
        self.has_jump.then(|| Retimer { outliers: self.outliers.found, ..Retimer::default() })
    }
}

/// Puts the packets of a second pass on one timeline.
#[derive(Default)]
pub(super) struct Retimer {
    splicer: Splicer,
    /// The numbers of the packets whose timestamps are outliers.
    outliers: BTreeSet<u64>,
    /// The streams whose latest timestamp in the file was an outlier. ffprobe extrapolates from that timestamp for the
    /// packets that have no position, and so no timestamp, of their own.
    after_outlier: BTreeSet<usize>,
}

impl Retimer {
    /// Gives `packet` its time on the timeline. `None` if its timestamp is unusable; it is then due with what follows.
    pub(super) fn place(&mut self, packet: ProbedPacket) -> Option<ProbedPacket> {
        if self.outliers.contains(&packet.number) {
            self.after_outlier.insert(packet.stream);
        } else if packet.span.is_some() {
            self.after_outlier.remove(&packet.stream);
        }
        if self.after_outlier.contains(&packet.stream) {
            return None;
        }
        let (time, role) = self.splicer.place(packet.stream, packet.time.into(), packet.role)?;
        Some(ProbedPacket { time, role, ..packet })
    }
}
