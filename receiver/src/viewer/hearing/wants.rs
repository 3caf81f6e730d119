//! What a viewer wants of its port: the layers with frames that it lacks, and the unicast that it needs
//! in any case. Rates are on the wire.

use std::time::Duration;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment, PlayTime};

use super::on_wire;
use super::rates::spans;
use crate::viewer::Viewer;
use crate::viewer::line::Line;
use crate::viewer::port::{LayerWant, Wants};

/// Frames that are to be fetched within this time count as the viewer's present load.
pub(super) const SOON: Duration = Duration::from_secs(4);
/// Those that should have been fetched by now are to come within this time.
const CATCH_UP: Duration = Duration::from_secs(1);
/// How far ahead it looks for busy scenes, and at most works ahead.
pub(super) const HORIZON: Duration = Duration::from_secs(30);
/// A port with room for this many times the readers' mean rate needs no look at the scenes ahead.
const PEAK_FACTOR: f64 = 6.0;
/// A viewer whose timeline has not come within this time may be unable to reach the sender after all.
const TIMELINE_TIME: Duration = Duration::from_millis(300);
/// A layer that has been left is not joined again for this long.
const REJOIN_DELAY: Duration = Duration::from_secs(1);

/// The frames that a viewer's readers lack within the horizon.
struct Backlog {
    /// For each layer, the rate of those that are to be fetched soon.
    due: Vec<BitRate>,
    /// The lowest steady rate that brings them all in time.
    need: BitRate,
    /// The rate for catching up on those that multicast is too late for.
    overdue: BitRate,
}

impl Viewer {
    /// What all the layers that it wants carry.
    pub(in crate::viewer) fn multicast_rate(&self) -> BitRate {
        self.ledger.wanted_layers().iter().map(|layer| self.hearing.rates.of(layer)).sum()
    }

    /// More than its readers will need in any scene.
    pub(in crate::viewer) fn peak_need(&self) -> BitRate {
        let Some(timeline) = &self.timeline else { return BitRate::ZERO };
        let speeds: f64 = self.playing_lines().map(|line| f64::from(line.speed())).sum();
        timeline.mean_rate() * (speeds * PEAK_FACTOR)
    }

    pub(super) fn playing_lines(&self) -> impl Iterator<Item = &Line> {
        self.lines.iter().filter(|line| line.attached && !line.download)
    }

    /// A viewer without unicast cannot fetch what it does not hear, so all its layers are its load.
    pub(in crate::viewer) fn wants_of_port(&mut self, now: Moment) -> Wants {
        if !self.hearing.has_unicast {
            return Wants { due: self.multicast_rate(), ..Wants::default() };
        }
        self.follow_readers(now);
        let wanted = self.layers(now);
        let backlog = self.backlog(now);
        // A sender that is nearly full is slow whatever the port.
        let sender_has_room = self.conditions().spare_capacity;
        let hearing = &self.hearing;
        let want = |(layer, start, end): (Channel, PlayTime, PlayTime)| {
            let is_heard = hearing.heard.contains(layer);
            let lines = self.playing_lines().filter(|line| line.reached() < end);
            let needed_at = lines.map(|line| line.wanted_at(start.max(line.reached()))).min();
            // Frames that are due are part of a heard layer's rate, unless they have been missed for good.
            let brings_due = is_heard && (hearing.rates.is_told() || !hearing.has_gaps);
            let saved = if brings_due { backlog.due[layer.as_usize()] } else { BitRate::ZERO };
            let extra = hearing.rates.of(layer) - saved;
            LayerWant { layer, needed_at: needed_at.unwrap_or(Moment::NEVER), extra, is_heard }
        };
        let spans = spans(self.ledger.layers()).filter(|(layer, ..)| wanted.contains(*layer));
        let is_fetching = self.timeline.is_some() || hearing.age(now) < TIMELINE_TIME;
        let fetches_opening = |line: &Line| line.is_instant() && !line.shares_whole_opening();
        Wants {
            layers: spans.map(want).collect(),
            due: backlog.overdue + backlog.due.iter().copied().sum(),
            need: backlog.need,
            is_steady: hearing.rates.is_steady(),
            has_just_left: hearing.left_at.is_some_and(|at| now < at + REJOIN_DELAY),
            shows_speed: sender_has_room
                && is_fetching
                && self.playing_lines().any(fetches_opening),
        }
    }

    fn backlog(&self, now: Moment) -> Backlog {
        let layers = self.ledger.layers();
        let due = vec![BitRate::ZERO; layers.count().into()];
        let mut backlog = Backlog { due, need: BitRate::ZERO, overdue: BitRate::ZERO };
        let Some(timeline) = self.timeline.as_deref() else { return backlog };
        let frame_bytes = on_wire(self.layout.frame_bytes() as u64);
        for line in self.playing_lines() {
            let fetch_at =
                |frame: &FrameIndex| line.expects_fetch_at(now, timeline.play_time(*frame));
            let ahead = &timeline.play_order()[timeline.rank(line.reached())..];
            let lacking = ahead[..ahead.partition_point(|frame| fetch_at(frame) < now + HORIZON)]
                .iter()
                .filter(|frame| self.ledger.wants(**frame) && line.frames.contains(frame));
            let mut need = BitRate::ZERO;
            for (count, frame) in (1..).zip(lacking) {
                let time_left = fetch_at(frame) - now;
                need = need.max(BitRate::of(count * frame_bytes, time_left.max(SOON)));
                if time_left.is_zero() {
                    backlog.overdue = backlog.overdue + BitRate::of(frame_bytes, CATCH_UP);
                } else if time_left < SOON {
                    let due = &mut backlog.due[layers.of(timeline.play_time(*frame)).as_usize()];
                    *due = *due + BitRate::of(frame_bytes, SOON);
                }
            }
            backlog.need = backlog.need + need;
        }
        backlog
    }
}
