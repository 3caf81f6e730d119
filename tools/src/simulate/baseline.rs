//! Latest Patch and Partition (Eager, Vernon and Zahorjan), the baselines for VBR Bandwidth
//! Skimming. No sender runs them, so they are a fluid model and not cores.
//!
//! Both work on the title smoothed to a constant rate. Positions are seconds of that object, and
//! rates are multiples of its rate.

use std::time::Duration;

use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::{BitRate, Moment};

use crate::meter::Meter;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub(super) enum Technique {
    /// A viewer's stream runs at the client rate until it meets an earlier viewer's play point.
    #[serde(rename = "latest-patch")]
    LatestPatch,
    /// Streams are cut into k parts, and a viewer hears k + 1: each period, one more of the earlier
    /// viewer's and one fewer of its own.
    #[serde(rename = "partition")]
    Partition,
}

impl std::fmt::Display for Technique {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::LatestPatch { "Latest Patch" } else { "Partition" })
    }
}

/// Viewers who share a stream.
#[derive(Clone, Copy, Debug)]
struct Group {
    /// When its most advanced viewer plays position zero.
    line: f64,
    /// How far its stream has got.
    sent: f64,
    /// The line of the group that it chases, when the chase began, and when it will end.
    chase: Option<(f64, f64, f64)>,
}

struct Model {
    technique: Technique,
    /// The client rate, and the parts that it allows.
    speed: f64,
    parts: f64,
    length: f64,
    groups: Vec<Group>,
}

/// The paper's "reduced start-up": the title is smoothed to the rate that needs no more than the
/// wait, but takes at most half of the client's spare rate. Returns the sender's bytes, and how
/// long viewers must then wait.
pub(super) fn run(
    technique: Technique,
    timeline: &Timeline,
    client: BitRate,
    wait: Duration,
    arrivals: &[Moment],
) -> (Meter, Duration) {
    let layout = timeline.layout();
    let needs = || {
        timeline.play_order().iter().scan(0.0, |bits, frame| {
            *bits += layout.frame_len(*frame) as f64 * 8.0;
            Some((*bits, timeline.play_time(*frame).as_secs_f64()))
        })
    };
    let for_wait =
        needs().map(|(bits, time)| bits / (time + wait.as_secs_f64())).fold(0.0, f64::max);
    let mean = timeline.mean_rate().bps().min(client.bps() / 1.01);
    let mut rate = for_wait.clamp(mean, mean.midpoint(client.bps()));
    let parts = (1.0 / (client.bps() / rate - 1.0) - 1e-6).ceil();
    if technique == Technique::Partition {
        rate = client.bps() / (1.0 + 1.0 / parts);
    }
    let delay = needs().map(|(bits, time)| bits / rate - time).fold(0.0, f64::max);
    let spare = (wait.as_secs_f64() - delay).max(0.0);

    let length = layout.size() as f64 * 8.0 / rate;
    let mut model =
        Model { technique, speed: client.bps() / rate, parts, length, groups: Vec::new() };
    let (mut meter, mut now, step) = (Meter::default(), 0.0, length / 20_000.0);
    for arrival in arrivals.iter().map(|at| at.as_secs_f64()).chain([f64::INFINITY]) {
        while now < arrival && !model.groups.is_empty() {
            let bytes = model.step(now, step) * step * rate / 8.0;
            meter.add_frame_bytes(Moment::from_nanos((now * 1e9) as u64), bytes as u64);
            now += step;
        }
        now = now.max(arrival);
        if model.groups.last().is_none_or(|waiting| waiting.line < arrival) {
            model.groups.push(Group { line: now + spare, sent: 0.0, chase: None });
        }
    }
    (meter, Duration::from_secs_f64(delay + spare))
}

impl Model {
    /// When a group would catch one with that line, if it began now.
    fn catch_at(&self, now: f64, group: Group, line: f64) -> f64 {
        let start = now.max(group.line);
        match self.technique {
            Technique::LatestPatch => {
                start + (start - line - group.sent).max(0.0) / (self.speed - 1.0)
            }
            Technique::Partition => start + self.parts * (group.line - line),
        }
    }

    /// Earliest Reachable Merge Target: the nearest group that will still be there.
    fn aim(&mut self, now: f64, place: usize) {
        let group = self.groups[place];
        let lasts_until =
            |target: &Group| target.chase.map_or(target.line + self.length, |(.., until)| until);
        let earlier = &self.groups[..place];
        if group.chase.is_some_and(|(line, _, until)| {
            earlier.iter().any(|it| it.line == line && until <= lasts_until(it))
        }) {
            return;
        }
        let chase = |target: &Group| {
            Some((target.line, now.max(group.line), self.catch_at(now, group, target.line)))
                .filter(|it| it.2 <= lasts_until(target))
        };
        self.groups[place].chase = earlier.iter().rev().find_map(chase);
    }

    /// Under Partition, how many periods of its chase a group has finished.
    fn periods(now: f64, group: &Group) -> Option<f64> {
        group.chase.map(|(line, since, _)| ((now - since) / (group.line - line)).floor())
    }

    /// Moves on by `step`, and returns the sender's rate meanwhile.
    fn step(&mut self, now: f64, step: f64) -> f64 {
        while let Some(place) = self
            .groups
            .iter()
            .rposition(|group| group.chase.is_some_and(|(.., until)| until <= now))
        {
            let line = self.groups.remove(place).chase.map_or(0.0, |(line, ..)| line);
            // What the earlier group had ahead of its play point, the newcomers lack.
            for caught in self.groups.iter_mut().filter(|group| group.line == line) {
                *caught = Group { line, sent: now - line, chase: None };
            }
        }
        self.groups.retain(|group| group.sent < self.length);
        let mut total = 0.0;
        for place in 0..self.groups.len() {
            self.aim(now, place);
        }
        for place in 0..self.groups.len() {
            let group = self.groups[place];
            if now < group.line {
                continue;
            }
            let (progress, cost) = match self.technique {
                Technique::LatestPatch if group.chase.is_some() => (self.speed, self.speed),
                Technique::LatestPatch if group.sent > now + step - group.line => (0.0, 0.0),
                Technique::LatestPatch => (1.0, 1.0),
                Technique::Partition => {
                    let chasers = self
                        .groups
                        .iter()
                        .filter(|it| it.chase.is_some_and(|(line, ..)| line == group.line));
                    let snooped = chasers
                        .filter_map(|it| Self::periods(now, it))
                        .fold(0.0, |most, done| (done + 1.0).max(most));
                    (
                        1.0,
                        (self.parts - Self::periods(now, &group).unwrap_or(0.0))
                            .max(snooped)
                            .min(self.parts)
                            / self.parts,
                    )
                }
            };
            self.groups[place].sent += progress * step;
            total += cost;
        }
        total
    }
}
