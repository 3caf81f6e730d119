//! Starts whichever media player is installed, and learns from it where it is.

#[cfg(unix)]
mod mpv;
#[cfg(unix)]
mod vlc;

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, bail};

use crate::viewer::Playback;

/// In order of preference. The last two are where VLC installs itself on macOS and Windows.
const KNOWN: [&str; 5] = [
    "mpv",
    "vlc",
    "ffplay",
    "/Applications/VLC.app/Contents/MacOS/VLC",
    r"C:\Program Files\VideoLAN\VLC\vlc.exe",
];

/// With these, mpv goes from one fragment to the next by a new request, instead of reading all that
/// lies between.
const MPV_JUMPS: [&str; 2] = ["--stream-buffer-size=4096", "--stream-lavf-o-add=short_seek_size=1"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Mpv,
    Vlc,
    Ffplay,
    Other,
}

impl Kind {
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
pub(super) struct Media {
    pub(super) url: String,
    /// The same, with the id under which the player's reports are passed on.
    pub(super) reporting_url: String,
    pub(super) subtitles: Vec<String>,
    pub(super) start: Duration,
    /// Whether it is an MP4 whose every fragment a player visits on opening.
    pub(super) is_unindexed: bool,
}

impl Media {
    /// What a player needs before the URL, or `None` if it cannot be told where to start.
    fn arguments(&self, kind: Kind) -> Option<Vec<String>> {
        let Self { subtitles, start, .. } = self;
        let seconds = start.as_secs_f64();
        let seek = |arguments: Vec<String>| arguments.into_iter().filter(|_| !start.is_zero());
        Some(match kind {
            Kind::Mpv => seek(vec![format!("--start={seconds}")])
                .chain(subtitles.iter().map(|url| format!("--sub-file={url}")))
                .chain(MPV_JUMPS.map(String::from).into_iter().filter(|_| self.is_unindexed))
                .collect(),
            Kind::Vlc => seek(vec![format!("--start-time={seconds}")])
                .chain(
                    (!subtitles.is_empty())
                        .then(|| format!("--input-slave={}", subtitles.join("#"))),
                )
                .chain(["--play-and-exit".into()])
                .collect(),
            Kind::Ffplay => seek(vec!["-ss".into(), seconds.to_string()])
                .chain(["-autoexit", "-hide_banner"].map(String::from))
                .collect(),
            Kind::Other => start.is_zero().then(Vec::new)?,
        })
    }
}

/// Takes what a player says of itself.
pub(super) type Reporter = Box<dyn FnMut(Playback) + Send>;

/// A player that has been started.
pub(super) struct Running {
    pub(super) child: Child,
    /// Whether it was given options that make it report.
    pub(super) is_asked: bool,
    /// The folder of its control socket, which only this user may enter.
    _socket_dir: Option<tempfile::TempDir>,
}

/// Opens the media in the chosen player, or else the first known one that is installed. If it is
/// a player that can be asked where it is, `reporter` is told on another thread.
pub(super) fn launch(
    chosen: Option<&OsStr>,
    media: &Media,
    reporter: impl Fn() -> Option<Reporter>,
) -> anyhow::Result<Running> {
    let programs =
        chosen.map_or_else(|| KNOWN.map(OsString::from).to_vec(), |program| vec![program.into()]);
    for program in programs {
        let kind = Kind::of(&program);
        let mut command = Command::new(&program);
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
    kind: Kind,
    media: &Media,
    reporter: Option<Reporter>,
) -> io::Result<Running> {
    match (kind, reporter) {
        #[cfg(unix)]
        (Kind::Mpv, Some(reporter)) => {
            let child = mpv::spawn(command, &media.reporting_url, reporter)?;
            Ok(Running { child, is_asked: true, _socket_dir: None })
        }
        #[cfg(unix)]
        (Kind::Vlc, Some(reporter)) => {
            let (child, dir) = vlc::spawn(command, &media.reporting_url, reporter)?;
            Ok(Running { child, is_asked: true, _socket_dir: Some(dir) })
        }
        _ => {
            let child = command.arg(&media.url).spawn()?;
            Ok(Running { child, is_asked: false, _socket_dir: None })
        }
    }
}
