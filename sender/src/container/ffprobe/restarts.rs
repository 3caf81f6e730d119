//! Timestamps that start again part of the way through, as in VOBs that were joined with `cat`.

use std::collections::{BTreeMap, BTreeSet};

use super::Packet;
use crate::container::splicer::{MAX_GAP, MAX_STEP_BACK, Ticks, Unit};
use crate::container::{Role, Splicer, Strays, Timestamp};

/// The formats that play on when their timestamps start again.
const JOINABLE: [&str; 3] = ["flv", "mpeg", "ogg"];

/// Watches the first pass over a file for timestamps that cannot be taken as they are.
#[derive(Default)]
pub(super) struct Restarts {
    format: &'static str,
    streams: BTreeMap<usize, Latest>,
    /// The latest time of any stream.
    now: Option<Timestamp>,
    strays: Strays,
    found: bool,
}

/// A stream's latest timestamp.
struct Latest {
    time: Timestamp,
    /// Whether it came soon after the one before, which the pictures of a slide show do not.
    is_steady: bool,
}

impl Restarts {
    pub(super) fn new(format: &'static str) -> Self {
        Self { format, ..Self::default() }
    }

    pub(super) fn note(&mut self, packet: &Packet) {
        if packet.role != Role::Main || !JOINABLE.contains(&self.format) {
            return;
        }
        let time = packet.time;
        if packet.span.is_some() {
            self.strays.note(packet.stream, packet.number, Ticks::from(time));
        }
        let mut is_steady = false;
        if let Some(latest) = self.streams.get(&packet.stream) {
            // In the other formats, a step forwards is a pause that players sit through.
            let leaps = self.format == "mpeg"
                && latest.is_steady
                && self.now.is_some_and(|now| time - now > MAX_GAP);
            self.found |= leaps || latest.time - time > MAX_STEP_BACK;
            is_steady = time - latest.time < MAX_STEP_BACK;
        }
        self.streams.insert(packet.stream, Latest { time, is_steady });
        self.now = self.now.max(Some(time));
    }

    /// What gives times in a second pass, if the file needs one.
    pub(super) fn into_joiner(self) -> Option<Joiner> {
        self.found.then(|| Joiner { strays: self.strays, ..Joiner::default() })
    }
}

/// Puts the packets of a second pass on one timeline.
#[derive(Default)]
pub(super) struct Joiner {
    splicer: Splicer,
    strays: Strays,
    /// The streams whose latest timestamp in the file was a stray. ffprobe counts on from it for the
    /// packets that have no position, and so no timestamp, of their own.
    astray: BTreeSet<usize>,
}

impl Joiner {
    /// `None` for a packet whose timestamp is of no use. Its bytes go with what follows them.
    pub(super) fn place(&mut self, packet: Packet) -> Option<Packet> {
        if self.strays.contains(packet.number) {
            self.astray.insert(packet.stream);
        } else if packet.span.is_some() {
            self.astray.remove(&packet.stream);
        }
        if self.astray.contains(&packet.stream) {
            return None;
        }
        let unit = Unit { ticks: Ticks::from(packet.time), role: packet.role };
        let (time, role) = self.splicer.place(packet.stream, &unit)?;
        Some(Packet { time, role, ..packet })
    }
}
