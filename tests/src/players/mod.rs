//! Real media players, with no screen and no sound, driven and timed in one way.
//!
//! A [`Viewer`] opens a [`Film`] in a [`Kind`] of player. The player runs in the caller's network
//! namespace, with an empty cache and its default buffering, and ends when the viewer is dropped.

mod bare_page;
mod film;
mod firefox;
mod launcher;
mod mpv;
mod video;
mod viewer;
mod vlc;

use std::process::Command;
use std::time::Duration;

pub use film::Film;
pub use viewer::{Miss, Played, Viewer};

/// Which player.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It needs chromedriver too.
    Chromium,
    /// Driven through Marionette, which is built in.
    Firefox,
    /// Driven through its JSON socket.
    Mpv,
    /// It can only be timed on a [`Film`]. Under root, it runs as the user `nobody`.
    Vlc,
}

/// What a player opens.
#[derive(Debug)]
pub enum Source {
    /// A file. A browser has it in a page with nothing but a `<video>`.
    Url(String),
    /// For a browser: a title in the web player.
    WebPlayer {
        /// The gateway's `HOST:PORT`.
        gateway: String,
        /// The title's name.
        title: String,
    },
    /// For mpv and VLC: a `fuzzycast-receiver play TITLE`, to which `--player` is added. Only its
    /// program and arguments are used: it runs in a new home folder, as the same user as the player.
    Play(Command),
}

/// The controls that all players have. None of them waits for the film.
pub trait Player {
    /// Begins to load and play the source. All that comes before is not part of the start.
    fn start(&mut self);

    /// The play time that is showing, in seconds, if any is. An error means that it has given up.
    fn position(&mut self) -> Result<Option<f64>, String>;

    /// Goes to a play time. VLC takes only whole seconds.
    fn seek(&mut self, seconds: u32);

    /// Sets the speed, where 1 is normal.
    fn set_speed(&mut self, speed: f64);

    /// Under [`Source::Play`], how long the receiver took to find the title and run the player.
    fn discovery(&self) -> Option<Duration> {
        None
    }
}

impl Kind {
    /// Every one.
    pub const ALL: [Self; 4] = [Self::Chromium, Self::Firefox, Self::Mpv, Self::Vlc];

    /// The name of its program.
    pub fn name(self) -> &'static str {
        match self {
            Self::Chromium => "chromium",
            Self::Firefox => "firefox",
            Self::Mpv => "mpv",
            Self::Vlc => "vlc",
        }
    }

    /// Whether it takes [`Source::WebPlayer`], as opposed to [`Source::Play`].
    pub fn is_browser(self) -> bool {
        matches!(self, Self::Chromium | Self::Firefox)
    }

    /// A player that is ready to start. A browser has loaded its page, and any list of titles.
    pub fn prepare(self, source: Source) -> Box<dyn Player> {
        match self {
            Self::Chromium => Box::new(video::Video::in_chromium(source)),
            Self::Firefox => Box::new(video::Video::in_firefox(source)),
            Self::Mpv => Box::new(mpv::Mpv::new(source)),
            Self::Vlc => Box::new(vlc::Vlc::new(source)),
        }
    }
}
