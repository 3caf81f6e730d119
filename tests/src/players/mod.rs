//! Real media players, with no screen and no sound, behind one set of controls.
//!
//! A [`TimedPlayer`] opens a [`NumberedFilm`] in a [`PlayerApp`], and times it. The player runs in the caller's network
//! namespace, with an empty cache and its default buffering, and is killed when it is dropped.

mod bare_page;
mod browser_video;
mod film;
mod firefox;
mod launcher;
mod mpv;
mod timed_player;
mod vlc;

use std::process::Command;
use std::time::Duration;

use browser_video::BrowserVideo;
pub use film::NumberedFilm;
pub use timed_player::{PlayFailure, PlayStats, TimedPlayer};

/// A media player that can be driven.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlayerApp {
    /// Driven through chromedriver, which must be installed too.
    Chromium,
    /// Driven through Marionette, which is built in.
    Firefox,
    /// Driven through its JSON socket.
    Mpv,
    /// Its position can be read only from a [`NumberedFilm`]. Under root, it runs as the user `nobody`.
    Vlc,
}

/// What a player opens.
#[derive(Debug)]
pub enum MediaInput {
    /// The URL of a media file. A browser opens it in a page with nothing but a `<video>`.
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

/// The controls that all players have. Each returns at once, without waiting for the film to load.
pub trait PlayerControls {
    /// Begins to load and play the input. The start-up time is measured from this call.
    fn start(&mut self);

    /// The play time on screen in seconds, or `None` if there is no picture. An error means that the player gave up.
    fn position(&mut self) -> Result<Option<f64>, String>;

    /// Seeks to a play time. It is in whole seconds because VLC accepts nothing finer.
    fn seek(&mut self, seconds: u32);

    /// Sets the speed, where 1 is normal.
    fn set_speed(&mut self, speed: f64);

    /// Under [`MediaInput::Play`], how long the receiver took to find the title and run the player.
    fn discovery(&self) -> Option<Duration> {
        None
    }
}

impl PlayerApp {
    /// All the players.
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

    /// Whether this is a browser. Browsers take [`MediaInput::WebPlayer`], and the others take [`MediaInput::Play`].
    pub fn is_browser(self) -> bool {
        matches!(self, Self::Chromium | Self::Firefox)
    }

    /// Prepares the player without starting the film. A browser has then loaded its page, and any list of titles.
    pub fn prepare(self, input: MediaInput) -> Box<dyn PlayerControls> {
        match self {
            Self::Chromium => Box::new(BrowserVideo::in_chromium(input)),
            Self::Firefox => Box::new(BrowserVideo::in_firefox(input)),
            Self::Mpv => Box::new(mpv::Mpv::new(input)),
            Self::Vlc => Box::new(vlc::Vlc::new(input)),
        }
    }
}
