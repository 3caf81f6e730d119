//! Measures any player's start-up time, seek time, speed and stalls, by polling its position.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::Clock;

use super::{MediaInput, PlayerApp, PlayerControls};

/// The time between polls of the position. Polling more often would take CPU time from the player.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How far from its target a seek may land, in seconds. A player may pick a key frame, and those are 2 s apart.
const NEAR_S: f64 = 3.0;
/// A player counts as playing once it has advanced this many seconds. One picture is not enough, since players
/// show the first while they are still buffering.
const PLAYING_S: f64 = 0.2;
/// A move of more than this many seconds between two polls counts as a jump, and not as play.
const JUMP_S: f64 = 0.5;
/// Standing still for this many seconds counts as a stall. That is six pictures; a busy machine delays fewer.
const STALL_S: f64 = 0.25;

/// Why a player did not play.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PlayFailure {
    /// Play had not begun when the time limit ran out.
    TimedOut,
    /// The player gave up, with this message.
    GaveUp(String),
}

/// Measurements of a stretch of play.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlayStats {
    /// Seconds of the film for each second that passed.
    pub speed: f64,
    /// How often the position stood still for a quarter of a second or more.
    pub stalls: u32,
    /// The total length of those stalls.
    pub stalled: Duration,
}

/// A player whose actions are timed. Call [`Self::start`] first.
pub struct TimedPlayer {
    player: Box<dyn PlayerControls>,
    /// How long a start or a seek may take.
    limit: Duration,
    speed: f64,
    /// The play time in seconds at which the player was last seen, or to which it was last told to seek.
    position: f64,
}

impl TimedPlayer {
    /// Gets a player ready, which for a browser takes seconds.
    pub fn new(app: PlayerApp, input: MediaInput, limit: Duration) -> Self {
        Self { player: app.prepare(input), limit, speed: 1.0, position: 0.0 }
    }

    /// Starts the film, and returns how long it took until play began.
    pub fn start(&mut self) -> Result<Duration, PlayFailure> {
        let clock = Clock::start();
        self.player.start();
        self.wait_for_play(0.0, clock)
    }

    /// Seeks to a play time at least 4 s from the current one, and returns how long it took until play resumed.
    pub fn seek(&mut self, seconds: u32) -> Result<Duration, PlayFailure> {
        let clock = Clock::start();
        self.player.seek(seconds);
        self.wait_for_play(seconds.into(), clock)
    }

    /// Seeks `seconds` forward from the current position, rounded to a whole second.
    pub fn skip(&mut self, seconds: u32) -> Result<Duration, PlayFailure> {
        self.seek(self.position.round() as u32 + seconds)
    }

    /// Sets the speed, where 1 is normal. Players take up to a second to change it.
    pub fn set_speed(&mut self, speed: f64) {
        self.speed = speed;
        self.player.set_speed(speed);
    }

    /// Lets the film play for `time`. A player that has given up counts as stalled.
    pub fn watch(&mut self, time: Duration) -> PlayStats {
        self.poll_position();
        let clock = Clock::start();
        let mut now = 0.0;
        let mut played = 0.0;
        // For each position, the first and last time that it was seen. If this thread is delayed instead of the
        // player, the position has moved by the next poll, so no stall is counted.
        let mut sightings = vec![(now, now)];
        while now < time.as_secs_f64() {
            sleep(POLL_INTERVAL);
            let (before, then) = (self.position, now);
            self.poll_position();
            now = clock.now().as_secs_f64();
            // What a player jumps over to catch up has not been played.
            if (self.position - before).abs() <= (now - then) * self.speed + JUMP_S {
                played += self.position - before;
            }
            match sightings.last_mut() {
                Some((_, last)) if self.position == before => *last = now,
                _ => sightings.push((now, now)),
            }
        }
        let stills = sightings.iter().map(|(first, last)| last - first);
        let stalls: Vec<_> = stills.filter(|still| *still >= STALL_S).collect();
        PlayStats {
            speed: played / now,
            stalls: stalls.len() as u32,
            stalled: stalls.into_iter().map(Duration::from_secs_f64).sum(),
        }
    }

    /// See [`PlayerControls::discovery`]. This time is included in what [`Self::start`] returns.
    pub fn discovery(&self) -> Option<Duration> {
        self.player.discovery()
    }

    fn poll_position(&mut self) {
        if let Ok(Some(position)) = self.player.position() {
            self.position = position;
        }
    }

    /// Waits for play near `target` seconds, and returns the time on `clock` at which the position began to advance.
    fn wait_for_play(&mut self, target: f64, clock: Clock) -> Result<Duration, PlayFailure> {
        self.position = target;
        // The position from which the player has been advancing without a jump.
        let mut landed = None;
        while clock.now().as_secs_f64() < self.limit.as_secs_f64() {
            let seen = self.player.position().map_err(PlayFailure::GaveUp)?;
            if let Some(position) = seen.filter(|it| (it - target).abs() <= NEAR_S) {
                if !(0.0..=JUMP_S).contains(&(position - self.position)) {
                    landed = None;
                }
                self.position = position;
                let advanced = position - *landed.get_or_insert(position);
                if advanced >= PLAYING_S {
                    let began = clock.now().as_secs_f64() - advanced / self.speed;
                    return Ok(Duration::from_secs_f64(began.max(0.0)));
                }
            }
            sleep(POLL_INTERVAL);
        }
        Err(PlayFailure::TimedOut)
    }
}
