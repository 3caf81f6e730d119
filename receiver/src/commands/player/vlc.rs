//! Follows VLC through its remote control interface.
//!
//! The interface gives the position in whole seconds, and announces pauses and changes of speed. It says nothing
//! of VLC's buffer, so a stall shows only as a second of play that takes too long.

use std::ffi::OsString;
use std::fs::Permissions;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};
use std::thread;
use std::time::Duration;

use fuzzycast_common::units::{Clock, Moment, Speed};
use tempfile::TempDir;

use super::Reporter;
use crate::viewer::{Playback, PlayerState};

/// How often VLC is polled, normally and while it loads.
const INTERVAL: Duration = Duration::from_millis(100);
const STARTING_INTERVAL: Duration = Duration::from_millis(10);
/// VLC updates its time four times a second, so a second may seem this much too long without a stall.
const JITTER: Duration = Duration::from_millis(700);
/// VLC never announces a speed that comes from its settings, so the speed is also measured, over this long.
const SPEED_WINDOW: Duration = Duration::from_secs(5);

/// Starts VLC with a control socket in a private folder. Attempts to connect go on until that folder is dropped.
pub(super) fn spawn(
    mut command: Command,
    url: &str,
    mut reporter: Reporter,
) -> io::Result<(Child, TempDir)> {
    let dir = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir()?;
    let socket = dir.path().join("vlc");
    let mut option = OsString::from("--rc-unix=");
    option.push(&socket);
    // `--control` adds to the user's `extraintf`, where `--extraintf` would replace it.
    let child = command.args(["--control=oldrc", "--rc-fake-tty"]).arg(option).arg(url).spawn()?;
    // The thread's error is ignored: it means that VLC has ended, and the exit status says why.
    thread::Builder::new().name("player".into()).spawn(move || follow(&socket, &mut reporter))?;
    Ok((child, dir))
}

fn follow(path: &Path, reporter: &mut Reporter) -> io::Result<()> {
    let socket = loop {
        match UnixStream::connect(path) {
            Err(_) if path.parent().is_some_and(Path::exists) => thread::sleep(STARTING_INTERVAL),
            connected => break connected?,
        }
    };
    let mut lines = BufReader::new(&socket).split(b'\n');
    let clock = Clock::start();
    let mut tracker = VlcTracker::default();
    loop {
        (&socket).write_all(tracker.question().as_bytes())?;
        loop {
            let line = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
            if tracker.handle_line(clock.now(), String::from_utf8_lossy(&line).trim()) {
                break;
            }
        }
        let playback = tracker.playback(clock.now());
        reporter(playback);
        let is_loading = playback.state == PlayerState::Loading;
        thread::sleep(if is_loading { STARTING_INTERVAL } else { INTERVAL });
    }
}

/// Derives VLC's state from the lines that it sends. It does no I/O.
#[derive(Debug, Default)]
struct VlcTracker {
    /// Whether VLC has announced that it is playing, which it does once it has opened the title.
    has_opened: bool,
    /// The title's length in seconds. It is zero until VLC has opened the title, and always for MPEG-TS.
    length: u32,
    /// Whether the next command is `get_time`. Until the length is known, that alternates with `get_length`.
    asks_time: bool,
    speed: Speed,
    paused: bool,
    /// The position in whole seconds, and when VLC first gave that value.
    second: u32,
    second_began: Moment,
    /// The position and the time from which the speed is being measured. `None` from a seek, a pause or a change of
    /// speed until the next second begins.
    steady_since: Option<(u32, Moment)>,
}

impl VlcTracker {
    fn question(&self) -> &'static str {
        if self.asks_time { "get_time\n" } else { "get_length\n" }
    }

    /// Returns whether the line is the answer to [`Self::question`], and not an announcement.
    fn handle_line(&mut self, now: Moment, line: &str) -> bool {
        if let Some(change) = line.strip_prefix("status change: ( ") {
            self.handle_change(change);
        }
        // A time before the start is negative.
        let Ok(number) = line.parse::<i64>().map(|it| it.try_into().unwrap_or(0)) else {
            return false;
        };
        if self.asks_time {
            self.handle_time(now, number);
        } else {
            self.length = number;
        }
        self.asks_time = self.length > 0 || !self.asks_time;
        true
    }

    fn handle_change(&mut self, change: &str) {
        match change.split_once(": ") {
            Some(("pause state", _)) => self.paused = true,
            Some(("play state", _)) => {
                self.has_opened = true;
                self.paused = false;
            }
            Some(("new rate", rate)) => {
                // The number is written in VLC's locale.
                let rate = rate.trim_end_matches([' ', ')']).replace(',', ".").parse::<f64>();
                self.speed = rate.map_or(self.speed, Speed::from);
            }
            _ => return,
        }
        self.steady_since = None;
    }

    fn handle_time(&mut self, now: Moment, second: u32) {
        if second == self.second {
            return;
        }
        let is_next = second.checked_sub(self.second).is_some_and(|step| step <= 2);
        match self.steady_since {
            _ if !is_next => self.steady_since = None,
            Some((from, since)) if !self.is_overdue(now) => {
                if now - since >= SPEED_WINDOW {
                    let timed = f64::from(second - from) / (now - since).as_secs_f64();
                    // The measurement is coarse, so it counts only if it is 15% faster, and is rounded to 0.25x.
                    if timed > f64::from(self.speed) * 1.15 {
                        self.speed = Speed::from((timed * 4.0).round() / 4.0);
                    }
                    self.steady_since = Some((second, now));
                }
            }
            _ => self.steady_since = Some((second, now)),
        }
        self.second = second;
        self.second_began = now;
    }

    fn is_overdue(&self, now: Moment) -> bool {
        now > self.second_began + self.speed.time_for(Duration::from_secs(1)) + JITTER
    }

    fn playback(&self, now: Moment) -> Playback {
        let second = self.second;
        // The last second never ends. VLC may also have the length too short, and play on past it.
        let is_at_end = self.length > 0 && second.saturating_add(1) >= self.length;
        let state = if self.paused {
            PlayerState::Paused
        } else if !self.has_opened && self.length == 0 && second == 0 {
            PlayerState::Loading
        } else if self.steady_since.is_some() && self.is_overdue(now) && !is_at_end {
            PlayerState::Stalled
        } else {
            PlayerState::Playing
        };
        Playback::new(Duration::from_secs(second.into()), self.speed, state)
    }
}

#[cfg(test)]
mod tests {
    use super::PlayerState::{Loading, Paused, Playing, Stalled};
    use super::*;

    fn at(millis: u64) -> Moment {
        Moment::ZERO + Duration::from_millis(millis)
    }

    fn opened() -> VlcTracker {
        let mut tracker = VlcTracker::default();
        for answer in ["0", "0", "600"] {
            assert_eq!(tracker.playback(at(0)).state, Loading);
            assert!(tracker.handle_line(at(0), answer));
        }
        assert_eq!(tracker.question(), "get_time\n");
        tracker
    }

    #[test]
    fn a_second_that_takes_too_long_is_a_stall_unless_it_follows_a_seek_or_a_pause() {
        let mut tracker = opened();
        let mut state = |millis, line| {
            tracker.handle_line(at(millis), line);
            tracker.playback(at(millis)).state
        };
        assert_eq!([state(1000, "1"), state(2500, "1")], [Playing; 2]);
        assert_eq!([state(2800, "1"), state(3000, "2")], [Stalled, Playing]);
        assert_eq!([state(3100, "300"), state(9000, "300"), state(9100, "301")], [Playing; 3]);
        assert_eq!(state(9200, "status change: ( pause state: 4 )"), Paused);
        assert_eq!(state(60_000, "status change: ( play state: 3 )"), Playing);
    }

    #[test]
    fn a_title_of_unknown_length_is_open_once_vlc_says_that_it_plays() {
        let mut tracker = VlcTracker::default();
        tracker.handle_line(at(0), "status change: ( play state: 3 )");
        assert_eq!(tracker.playback(at(0)).state, Playing);
    }

    #[test]
    fn vlc_is_still_playing_past_the_length_that_it_gave() {
        let mut tracker = opened();
        for (millis, second) in [(0, "598"), (1000, "599"), (2000, "600"), (9000, "600")] {
            tracker.handle_line(at(millis), second);
            assert_eq!(tracker.playback(at(millis)).state, Playing);
        }
    }

    #[test]
    fn the_speed_is_as_announced_or_else_as_measured() {
        let mut tracker = opened();
        for second in 1..10 {
            tracker.handle_line(at(second * 667), &second.to_string());
        }
        assert_eq!(tracker.speed, 1.5.into());
        assert!(!tracker.handle_line(at(7000), "status change: ( new rate: 2,000 )"));
        assert_eq!(tracker.speed, 2.0.into());
    }
}
