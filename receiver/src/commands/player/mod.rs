//! Starts an installed media player and, for mpv and VLC, follows its position, speed and state.

#[cfg(unix)]
mod mpv;
#[cfg(unix)]
mod vlc;

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, bail};

use crate::viewer::Playback;

/// In order of preference. The last two are where VLC installs itself on macOS and Windows.
const KNOWN_PLAYERS: [&str; 5] = [
    "mpv",
    "vlc",
    "ffplay",
    "/Applications/VLC.app/Contents/MacOS/VLC",
    r"C:\Program Files\VideoLAN\VLC\vlc.exe",
];

/// These options make mpv skip from one MP4 fragment to the next with a new request, instead of reading all between.
const MPV_SEEK_OPTIONS: [&str; 2] =
    ["--stream-buffer-size=4096", "--stream-lavf-o-add=short_seek_size=1"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum PlayerKind {
    Mpv,
    Vlc,
    Ffplay,
    Other,
}

impl PlayerKind {
    fn of(program: &OsStr) -> Self {
        let stem = Path::new(program).file_stem().unwrap_or_default();
        match stem.to_string_lossy().to_lowercase().as_str() {
            "mpv" => Self::Mpv,
            "vlc" | "cvlc" => Self::Vlc,
            "ffplay" => Self::Ffplay,
            _ => Self::Other,
        }
    }
}

/// What a player is to open.
pub(super) struct PlayerInput {
    pub(super) url: String,
    /// `url` with a player id in its query, for a player whose reports are passed on under that id.
    pub(super) reporting_url: String,
    /// The URLs of the subtitle files.
    pub(super) subtitles: Vec<String>,
    pub(super) start: Duration,
    /// Whether it is a fragmented MP4 with no index, of which a player visits every fragment on opening.
    pub(super) is_unindexed: bool,
}

impl PlayerInput {
    /// The arguments that go before the URL. `None` if `start` is not zero and the player has no known option for it.
    fn arguments(&self, kind: PlayerKind) -> Option<Vec<String>> {
        let seconds = self.start.as_secs_f64();
        let mut arguments = match kind {
            _ if self.start.is_zero() => Vec::new(),
            PlayerKind::Mpv => vec![format!("--start={seconds}")],
            PlayerKind::Vlc => vec![format!("--start-time={seconds}")],
            PlayerKind::Ffplay => vec!["-ss".into(), seconds.to_string()],
            PlayerKind::Other => return None,
        };
        match kind {
            PlayerKind::Mpv => {
                arguments.extend(self.subtitles.iter().map(|url| format!("--sub-file={url}")));
                if self.is_unindexed {
                    arguments.extend(MPV_SEEK_OPTIONS.map(String::from));
                }
            }
            PlayerKind::Vlc => {
                if !self.subtitles.is_empty() {
                    arguments.push(format!("--input-slave={}", self.subtitles.join("#")));
                }
                arguments.push("--play-and-exit".into());
            }
            PlayerKind::Ffplay => arguments.extend(["-autoexit", "-hide_banner"].map(String::from)),
            PlayerKind::Other => {}
        }
        Some(arguments)
    }
}

/// Called with each report of a player's position, speed and state.
pub(super) type Reporter = Box<dyn FnMut(Playback) + Send>;

/// A player that has been started.
pub(super) struct RunningPlayer {
    pub(super) child: Child,
    /// Whether it was given options that make it report.
    pub(super) reports: bool,
    /// The private folder of VLC's control socket, which is deleted on drop.
    _socket_dir: Option<tempfile::TempDir>,
}

/// Opens `media` in the `chosen` program, or else in the first known player that is installed. If `reporter` gives
/// a callback and the player is mpv or VLC, the callback gets the player's reports on another thread.
pub(super) fn launch(
    chosen: Option<&OsStr>,
    media: &PlayerInput,
    reporter: impl Fn() -> Option<Reporter>,
) -> anyhow::Result<RunningPlayer> {
    for program in chosen.map_or(KNOWN_PLAYERS.map(OsStr::new).to_vec(), |program| vec![program]) {
        let kind = PlayerKind::of(program);
        let mut command = Command::new(program);
        command.env("no_proxy", "127.0.0.1");
        command.args(media.arguments(kind).context("--start works with mpv, VLC and ffplay")?);
        match spawn(command, kind, media, reporter()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && chosen.is_none() => {}
            result => return result.with_context(|| format!("cannot start {}", program.display())),
        }
    }
    bail!(
        "no player was found; install mpv, VLC or ffplay, name one with --player, or use `serve` and a browser"
    )
}

fn spawn(
    mut command: Command,
    kind: PlayerKind,
    media: &PlayerInput,
    reporter: Option<Reporter>,
) -> io::Result<RunningPlayer> {
    match (kind, reporter) {
        #[cfg(unix)]
        (PlayerKind::Mpv, Some(reporter)) => {
            let child = mpv::spawn(command, &media.reporting_url, reporter)?;
            Ok(RunningPlayer { child, reports: true, _socket_dir: None })
        }
        #[cfg(unix)]
        (PlayerKind::Vlc, Some(reporter)) => {
            let (child, dir) = vlc::spawn(command, &media.reporting_url, reporter)?;
            Ok(RunningPlayer { child, reports: true, _socket_dir: Some(dir) })
        }
        _ => {
            let child = command.arg(&media.url).spawn()?;
            Ok(RunningPlayer { child, reports: false, _socket_dir: None })
        }
    }
}
