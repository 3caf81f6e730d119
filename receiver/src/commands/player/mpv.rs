//! Follows mpv through its JSON IPC.

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::thread;
use std::time::Duration;

use fuzzycast_common::units::{Clock, Moment, Speed};
use serde_json::{Value, json};

use super::Reporter;
use crate::viewer::{Playback, PlayerState};

const PROPERTIES: [&str; 6] =
    ["time-pos", "speed", "pause", "seeking", "paused-for-cache", "demuxer-cache-duration"];
/// How often an unchanged state is reported.
const INTERVAL: Duration = Duration::from_millis(500);
/// With this many seconds in its cache, mpv is waiting for its decoder or its window, not for bytes.
const ENOUGH_CACHE_S: f64 = 1.0;

/// Starts mpv with one end of a socket pair. Unlike a named socket, a pair needs no file, and leaves the user's own
/// `input-ipc-server` alone.
pub(super) fn spawn(mut command: Command, url: &str, mut reporter: Reporter) -> io::Result<Child> {
    let (ours, theirs) = UnixStream::pair()?;
    socket2::SockRef::from(&theirs).set_cloexec(false)?;
    let child =
        command.arg(format!("--input-ipc-client=fd://{}", theirs.as_raw_fd())).arg(url).spawn()?;
    // The thread's error is ignored: it means that mpv has ended, and the exit status says why.
    thread::Builder::new().name("player".into()).spawn(move || follow(&ours, &mut reporter))?;
    Ok(child)
}

fn follow(mut socket: &UnixStream, reporter: &mut Reporter) -> io::Result<()> {
    for (id, name) in PROPERTIES.iter().enumerate() {
        writeln!(socket, "{}", json!({ "command": ["observe_property", id, name] }))?;
    }
    socket.set_read_timeout(Some(INTERVAL))?;
    let mut lines = BufReader::new(socket);
    let mut line = Vec::new();
    let clock = Clock::start();
    let mut properties: Option<MpvProperties> = None;
    let mut last: Option<(Moment, Playback)> = None;
    loop {
        match lines.read_until(b'\n', &mut line) {
            Ok(0) => return Ok(()),
            Ok(_) => properties.get_or_insert_default().update(&std::mem::take(&mut line)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        // mpv sends one change as several lines, so the state is consistent only once all of them have been read.
        if !lines.buffer().is_empty() {
            continue;
        }
        let Some(playback) = properties.as_ref().and_then(|it| it.playback()) else { continue };
        let should_report = last.is_none_or(|(at, old)| {
            (old.state, old.speed) != (playback.state, playback.speed)
                || old.position.abs_diff(playback.position) > Speed::FASTEST.played_in(INTERVAL)
                || at + INTERVAL <= clock.now()
        });
        if should_report {
            last = Some((clock.now(), playback));
            reporter(playback);
        }
    }
}

/// The last value of each of [`PROPERTIES`].
#[derive(Debug, Default)]
struct MpvProperties {
    position_s: Option<f64>,
    speed: Speed,
    paused: bool,
    seeking: bool,
    paused_for_cache: bool,
    cache_s: f64,
}

impl MpvProperties {
    /// Applies one line of JSON from mpv. A property that has no value at present comes without `data`.
    fn update(&mut self, line: &[u8]) {
        let event: Value = serde_json::from_slice(line).unwrap_or_default();
        let (number, flag) = (event["data"].as_f64(), event["data"] == true);
        match event["name"].as_str() {
            Some("time-pos") => self.position_s = number,
            Some("speed") => self.speed = number.map_or(Speed::NORMAL, Speed::from),
            Some("pause") => self.paused = flag,
            Some("seeking") => self.seeking = flag,
            Some("paused-for-cache") => self.paused_for_cache = flag,
            Some("demuxer-cache-duration") => self.cache_s = number.unwrap_or(0.0),
            _ => {}
        }
    }

    fn playback(&self) -> Option<Playback> {
        let state = if self.seeking || self.position_s.is_none() {
            if self.cache_s < ENOUGH_CACHE_S { PlayerState::Loading } else { PlayerState::Paused }
        } else if self.paused {
            PlayerState::Paused
        } else if self.paused_for_cache {
            PlayerState::Stalled
        } else {
            PlayerState::Playing
        };
        Playback::from_seconds(self.position_s.unwrap_or(0.0), self.speed, state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_properties_show_whether_mpv_waits_for_bytes() {
        let mut properties = MpvProperties::default();
        let mut set = |name: &str, data: Value| {
            let event = json!({ "event": "property-change", "name": name, "data": data });
            properties.update(event.to_string().as_bytes());
            properties.update(b"not JSON");
            properties.playback().unwrap()
        };
        assert_eq!(set("speed", 1.5.into()).state, PlayerState::Loading);
        assert_eq!(set("demuxer-cache-duration", 3.into()).state, PlayerState::Paused);
        let playing = Playback::new(Duration::from_millis(2500), 1.5.into(), PlayerState::Playing);
        assert_eq!(set("time-pos", 2.5.into()), playing);
        set("demuxer-cache-duration", Value::Null);
        assert_eq!(set("paused-for-cache", true.into()).state, PlayerState::Stalled);
        assert_eq!(set("seeking", true.into()).state, PlayerState::Loading);
    }
}
