//! Judges any player by one thing: how its position moves.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::Clock;

use super::{Kind, Player, Source};

/// Between looks at the position. Less would take CPU time from the player.
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// A player may land on a key frame instead of the target, and a film's are 2 s apart.
const NEAR_S: f64 = 3.0;
/// A player is playing once it has gone this far. One picture is not enough, since players show
/// the first while they are still buffering.
const PLAYING_S: f64 = 0.2;
/// A move of more than this between two looks is a jump, and not play.
const JUMP_S: f64 = 0.5;
/// Standing still for this long is a stall. It is six pictures; a busy machine holds up fewer.
const STALL_S: f64 = 0.25;

/// Why a player did not play.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Miss {
    /// Not within the limit.
    Late,
    /// It gave up, with this message.
    Failed(String),
}

/// How a stretch of play went.
#[derive(Clone, Copy, Debug, Default)]
pub struct Played {
    /// Seconds of the film for each second that passed.
    pub speed: f64,
    /// How often the position stood still for a quarter of a second or more.
    pub stalls: u32,
    /// For how long in all.
    pub stalled: Duration,
}

/// Somebody with a player and a stopwatch. Call [`Self::start`] first.
pub struct Viewer {
    player: Box<dyn Player>,
    /// How long a start or a seek may take.
    limit: Duration,
    speed: f64,
    /// Where the player was last seen, or last sent.
    position: f64,
}

impl Viewer {
    /// Gets a player ready, which for a browser takes seconds.
    pub fn new(kind: Kind, source: Source, limit: Duration) -> Self {
        Self { player: kind.prepare(source), limit, speed: 1.0, position: 0.0 }
    }

    /// Starts the film, and says how long it took to play.
    pub fn start(&mut self) -> Result<Duration, Miss> {
        let clock = Clock::start();
        self.player.start();
        self.wait_for_play(0.0, clock)
    }

    /// Goes to a play time, which must be 4 s away or more, and says how long it took to play there.
    pub fn seek(&mut self, seconds: u32) -> Result<Duration, Miss> {
        let clock = Clock::start();
        self.player.seek(seconds);
        self.wait_for_play(seconds.into(), clock)
    }

    /// Seeks forward by so many seconds, to the nearest whole one.
    pub fn skip(&mut self, seconds: u32) -> Result<Duration, Miss> {
        self.seek(self.position.round() as u32 + seconds)
    }

    /// Sets the speed, where 1 is normal. Players take up to a second to change it.
    pub fn set_speed(&mut self, speed: f64) {
        self.speed = speed;
        self.player.set_speed(speed);
    }

    /// Lets it play for a time. A player that has given up stands still.
    pub fn watch(&mut self, time: Duration) -> Played {
        self.look();
        let clock = Clock::start();
        let mut now = 0.0;
        let mut played = 0.0;
        // For each position, the first and last time that it was seen. If it is we who are held up,
        // the player has moved on by the next look, so that is no stall.
        let mut sightings = vec![(now, now)];
        while now < time.as_secs_f64() {
            sleep(LOOK_EVERY);
            let (before, then) = (self.position, now);
            self.look();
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
        Played {
            speed: played / now,
            stalls: stalls.len() as u32,
            stalled: stalls.into_iter().map(Duration::from_secs_f64).sum(),
        }
    }

    /// See [`Player::discovery`]. It is part of the start.
    pub fn discovery(&self) -> Option<Duration> {
        self.player.discovery()
    }

    fn look(&mut self) {
        if let Ok(Some(position)) = self.player.position() {
            self.position = position;
        }
    }

    /// The time on `clock` at which the position began to advance near `target`.
    fn wait_for_play(&mut self, target: f64, clock: Clock) -> Result<Duration, Miss> {
        self.position = target;
        // Where it landed, once it has.
        let mut landed = None;
        while clock.now().as_secs_f64() < self.limit.as_secs_f64() {
            let seen = self.player.position().map_err(Miss::Failed)?;
            if let Some(position) = seen.filter(|it| (it - target).abs() <= NEAR_S) {
                if !(0.0..=JUMP_S).contains(&(position - self.position)) {
                    landed = None;
                }
                self.position = position;
                let gone = position - *landed.get_or_insert(position);
                if gone >= PLAYING_S {
                    let began = clock.now().as_secs_f64() - gone / self.speed;
                    return Ok(Duration::from_secs_f64(began.max(0.0)));
                }
            }
            sleep(LOOK_EVERY);
        }
        Err(Miss::Late)
    }
}
