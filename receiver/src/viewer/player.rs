//! What a viewer is told of a media player.

use std::time::Duration;

use fuzzycast_common::units::Speed;

/// Links a player's HTTP requests to its reports. The player, or whoever starts it, picks it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PlayerId(pub u64);

/// The player behind a reader. Unlike a program that saves a title, it may play at any speed, and
/// may hang up after a few bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Player {
    /// Set if it reports its [`Playback`]. `max_speed`, `head_start` and `opening_bytes` matter only while it does not.
    pub id: Option<PlayerId>,
    /// Where the title begins on the player's clock: after the portions before it, in a story.
    pub title_start: Duration,
    /// The fastest that it may be playing.
    pub max_speed: Speed,
    /// It gets this much of the title as fast as it reads, wherever it begins. Once it stops reading, as much again is
    /// kept ready, for its skips and for players that read a megabyte at a time.
    pub head_start: Duration,
    /// It gets this many bytes at the start of the file as fast as it reads.
    pub opening_bytes: u64,
    /// Whether it reads all of the title before it plays any.
    pub reads_whole_title: bool,
}

/// Where a player is, and what it is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Playback {
    /// On the player's own clock.
    pub position: Duration,
    /// As the user has set it, even while the player stands still.
    pub speed: Speed,
    /// Whether it is moving.
    pub state: PlayerState,
}

impl Playback {
    /// A report.
    pub fn new(position: Duration, speed: Speed, state: PlayerState) -> Self {
        Self { position, speed, state }
    }

    /// From a position as players give it, which may be a little below zero at the start. `None` if
    /// it is past the end of any title.
    pub(crate) fn from_seconds(position: f64, speed: Speed, state: PlayerState) -> Option<Self> {
        let position = Duration::try_from_secs_f64(position.max(0.0)).ok()?;
        (position.as_millis() <= u32::MAX.into()).then_some(Self { position, speed, state })
    }
}

/// Whether a player's position is moving, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PlayerState {
    /// It is moving, at its speed.
    Playing,
    /// It stands still, and lacks nothing.
    Paused,
    /// It is opening the title or seeking, and waits for bytes.
    Loading,
    /// It ran out of bytes in mid-play.
    Stalled,
}

impl PlayerState {
    pub(super) fn is_waiting(self) -> bool {
        matches!(self, Self::Loading | Self::Stalled)
    }
}
