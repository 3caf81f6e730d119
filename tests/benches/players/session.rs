//! One session: the steps that a player is put through, and their measured results.

use std::time::Duration;

use fuzzycast_tests::players::{PlayFailure, TimedPlayer};

pub(crate) const FILM_S: u32 = 600;
pub(crate) const SPEEDS: [f64; 2] = [1.5, 2.0];
const SKIP_S: u32 = 10;
const SKIPS_IN_A_ROW: usize = 10;
/// Skips in a row that have taken this long in total have missed their target, so the rest are left out.
const ROW_LIMIT: Duration = Duration::from_secs(20);
/// The target of the far seek, in seconds. It is beyond all that a browser or VLC has read ahead by then.
const FAR_S: u32 = 380;
const PLAY_AFTER_START: Duration = Duration::from_secs(3);
const PLAY_AFTER_SKIP: Duration = Duration::from_secs(1);
/// The time before a new speed is measured, while queued sound plays out at the old one. Stalls in it still count.
const SETTLING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct SessionTiming {
    /// How long each of [`SPEEDS`] is measured.
    pub(crate) each_speed: Duration,
    /// How long a start or a seek may take.
    pub(crate) limit: Duration,
}

/// A session's measurements, in seconds. A step that did not end, or was never reached, has `None`.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct SessionResult {
    /// The wait for the start, for one skip, for the worst of the skips in a row, and for the far seek.
    pub(crate) waits: [Option<f64>; 4],
    /// The speed that was reached for each of [`SPEEDS`].
    pub(crate) speeds: [Option<f64>; 2],
    pub(crate) stalls: u64,
    pub(crate) stalled_s: f64,
    /// Under `play`, the part of the start that went on finding the title.
    pub(crate) discovery_s: Option<f64>,
    /// What the player said, if it gave up.
    pub(crate) failure: Option<String>,
}

impl SessionResult {
    /// Runs a session. If the film does not start, the other steps are left out.
    pub(crate) fn of(mut player: TimedPlayer, each_speed: Duration) -> Self {
        let mut result = Self::default();
        let start = result.seconds(player.start());
        result.discovery_s = player.discovery().map(|it| it.as_secs_f64());
        if start.is_none() {
            return result;
        }
        result.watch(&mut player, PLAY_AFTER_START);
        let skip = result.seconds(player.skip(SKIP_S));
        result.watch(&mut player, PLAY_AFTER_SKIP);
        let worst_skip = result.seconds(skip_in_a_row(&mut player));
        let seek = result.seconds(player.seek(FAR_S));
        result.waits = [start, skip, worst_skip, seek];
        // If the seek has not ended, the jump to its target could be measured as speed.
        if seek.is_some() {
            result.speeds = SPEEDS.map(|speed| {
                player.set_speed(speed);
                result.watch(&mut player, SETTLING);
                Some(result.watch(&mut player, each_speed))
            });
        }
        result
    }

    pub(crate) fn has_started(&self) -> bool {
        self.waits[0].is_some()
    }

    /// A step's time in seconds, or `None` if it failed. Records the message of the player's first failure.
    fn seconds(&mut self, step: Result<Duration, PlayFailure>) -> Option<f64> {
        if let Err(PlayFailure::GaveUp(why)) = &step {
            self.failure.get_or_insert_with(|| why.clone());
        }
        step.ok().map(|it| it.as_secs_f64())
    }

    /// Plays for `time`, adds any stalls to the totals, and returns the measured speed.
    fn watch(&mut self, player: &mut TimedPlayer, time: Duration) -> f64 {
        let played = player.watch(time);
        self.stalls += u64::from(played.stalls);
        self.stalled_s += played.stalled.as_secs_f64();
        played.speed
    }
}

/// Skips [`SKIPS_IN_A_ROW`] times, each as soon as play has resumed, and returns the longest wait.
fn skip_in_a_row(player: &mut TimedPlayer) -> Result<Duration, PlayFailure> {
    let mut waits = Vec::new();
    while waits.len() < SKIPS_IN_A_ROW && waits.iter().sum::<Duration>() < ROW_LIMIT {
        waits.push(player.skip(SKIP_S)?);
    }
    Ok(waits.into_iter().max().unwrap_or_default())
}
