//! Starts whichever media player is installed.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, bail};

/// In order of preference. The last two are where VLC installs itself on macOS and Windows.
const KNOWN: [&str; 5] = [
    "mpv",
    "vlc",
    "ffplay",
    "/Applications/VLC.app/Contents/MacOS/VLC",
    r"C:\Program Files\VideoLAN\VLC\vlc.exe",
];

/// What a player needs before the URL, or `None` if it cannot be told where to start.
fn arguments(program: &OsStr, start: Duration, subtitles: &[String]) -> Option<Vec<String>> {
    let seconds = start.as_secs_f64();
    let seek = |arguments: Vec<String>| arguments.into_iter().filter(|_| !start.is_zero());
    Some(match Path::new(program).file_stem()?.to_string_lossy().to_lowercase().as_str() {
        "mpv" => seek(vec![format!("--start={seconds}")])
            .chain(subtitles.iter().map(|url| format!("--sub-file={url}")))
            .collect(),
        "vlc" | "cvlc" => seek(vec![format!("--start-time={seconds}")])
            .chain(
                (!subtitles.is_empty()).then(|| format!("--input-slave={}", subtitles.join("#"))),
            )
            .chain(["--play-and-exit".into()])
            .collect(),
        "ffplay" => seek(vec!["-ss".into(), seconds.to_string()])
            .chain(["-autoexit", "-hide_banner"].map(String::from))
            .collect(),
        _ => start.is_zero().then(Vec::new)?,
    })
}

/// Opens `url`, with the subtitles at those URLs, in the chosen player, or else the first known one that is installed.
pub(super) fn launch(
    chosen: Option<OsString>,
    url: &str,
    subtitles: &[String],
    start: Duration,
) -> anyhow::Result<Child> {
    let programs =
        chosen.clone().map_or_else(|| KNOWN.map(OsString::from).to_vec(), |program| vec![program]);
    for program in programs {
        let arguments = arguments(&program, start, subtitles)
            .context("--start works with mpv, VLC and ffplay")?;
        match Command::new(&program).args(arguments).arg(url).env("no_proxy", "127.0.0.1").spawn() {
            Err(error) if error.kind() == io::ErrorKind::NotFound && chosen.is_none() => {}
            result => return result.with_context(|| format!("cannot start {}", program.display())),
        }
    }
    bail!(
        "no player was found; install mpv, VLC or ffplay, name one with --player, or use `serve` and a browser"
    )
}
