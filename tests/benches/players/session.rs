//! What a viewer does in one session, and what comes of it.

use std::time::Duration;

use fuzzycast_tests::players::{Miss, Viewer};
use serde_json::{Value, json};

pub(crate) const FILM_S: u32 = 600;
pub(crate) const SPEEDS: [f64; 2] = [1.5, 2.0];
const SKIP_S: u32 = 10;
const SKIPS_IN_A_ROW: usize = 10;
/// Skips that have taken this long in all have missed their target, so the rest are left out.
const ROW_LIMIT: Duration = Duration::from_secs(20);
/// Beyond all that a browser or VLC has read ahead by then.
const FAR_S: u32 = 380;
/// Play after the start, and after the single skip.
const OPENING: Duration = Duration::from_secs(3);
const INTERLUDE: Duration = Duration::from_secs(1);
/// Sound that is already queued plays out at the old speed. Stalls in this time still count.
const SETTLING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct Timing {
    /// How long each of [`SPEEDS`] is measured.
    pub(crate) each_speed: Duration,
    /// How long a start or a seek may take.
    pub(crate) limit: Duration,
}

/// Times are in seconds. A step that did not end, or was never reached, has `None`.
#[derive(Default)]
pub(crate) struct Outcome {
    /// The start, one skip, the worst of the skips in a row, and the far seek.
    pub(crate) waits: [Option<f64>; 4],
    /// Reached for each of [`SPEEDS`].
    pub(crate) speeds: [Option<f64>; 2],
    pub(crate) stalls: u64,
    pub(crate) stalled_s: f64,
    pub(crate) discovery_s: Option<f64>,
    /// What the player said, if it gave up.
    pub(crate) failure: Option<String>,
}

impl Outcome {
    /// Runs a session. If the film does not start, that is all.
    pub(crate) fn of(mut viewer: Viewer, each_speed: Duration) -> Self {
        let mut outcome = Self::default();
        let start = outcome.seconds(viewer.start());
        outcome.discovery_s = viewer.discovery().map(|it| it.as_secs_f64());
        if start.is_none() {
            return outcome;
        }
        outcome.watch(&mut viewer, OPENING);
        let skip = outcome.seconds(viewer.skip(SKIP_S));
        outcome.watch(&mut viewer, INTERLUDE);
        let worst_skip = outcome.seconds(skip_in_a_row(&mut viewer));
        let seek = outcome.seconds(viewer.seek(FAR_S));
        outcome.waits = [start, skip, worst_skip, seek];
        // If it is not playing there, its arrival would count as speed.
        if seek.is_some() {
            outcome.speeds = SPEEDS.map(|speed| {
                viewer.set_speed(speed);
                outcome.watch(&mut viewer, SETTLING);
                Some(outcome.watch(&mut viewer, each_speed))
            });
        }
        outcome
    }

    pub(crate) fn has_started(&self) -> bool {
        self.waits[0].is_some()
    }

    /// A step's time. The first failure is kept.
    fn seconds(&mut self, step: Result<Duration, Miss>) -> Option<f64> {
        if let Err(Miss::Failed(why)) = &step {
            self.failure.get_or_insert_with(|| why.clone());
        }
        step.ok().map(|it| it.as_secs_f64())
    }

    /// Adds up the stalls, and gives the speed.
    fn watch(&mut self, viewer: &mut Viewer, time: Duration) -> f64 {
        let played = viewer.watch(time);
        self.stalls += u64::from(played.stalls);
        self.stalled_s += played.stalled.as_secs_f64();
        played.speed
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({
            "waits": self.waits,
            "speeds": self.speeds,
            "stalls": self.stalls,
            "stalled_s": self.stalled_s,
            "discovery_s": self.discovery_s,
            "failure": self.failure,
        })
    }

    pub(crate) fn from_json(json: &Value) -> Self {
        Self {
            waits: std::array::from_fn(|step| json["waits"][step].as_f64()),
            speeds: std::array::from_fn(|step| json["speeds"][step].as_f64()),
            stalls: json["stalls"].as_u64().unwrap(),
            stalled_s: json["stalled_s"].as_f64().unwrap(),
            discovery_s: json["discovery_s"].as_f64(),
            failure: json["failure"].as_str().map(String::from),
        }
    }
}

/// The worst of them. Each is made as soon as the last has resumed.
fn skip_in_a_row(viewer: &mut Viewer) -> Result<Duration, Miss> {
    let mut waits = Vec::new();
    while waits.len() < SKIPS_IN_A_ROW && waits.iter().sum::<Duration>() < ROW_LIMIT {
        waits.push(viewer.skip(SKIP_S)?);
    }
    Ok(waits.into_iter().max().unwrap_or_default())
}
