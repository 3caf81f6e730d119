//! The log: plain lines on standard error, and never a flood.

use std::collections::VecDeque;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use log::Level;
use parking_lot::Mutex;

use crate::text::Printable;
use crate::units::{Clock, Moment};

pub(super) fn start() {
    // systemd's journal takes a line's priority from a number at its start.
    let journal = std::env::var_os("JOURNAL_STREAM").is_some()
        && std::env::var_os("NOTIFY_SOCKET").is_some()
        && !io::stderr().is_terminal();
    let (clock, repeats) = (Clock::start(), Mutex::new(Repeats::default()));
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("info"))
        .format(move |out, record| {
            let line = record.args().to_string();
            let (priority, prefix) = match record.level() {
                Level::Error => ("<3>", "error: "),
                Level::Warn if !repeats.lock().allows(clock.now(), &line) => return Ok(()),
                Level::Warn => ("<4>", "warning: "),
                _ => ("<6>", ""),
            };
            writeln!(out, "{}{prefix}{}", if journal { priority } else { "" }, Printable(&line))
        })
        .init();
}

/// Keeps a recurring complaint from flooding the log.
#[derive(Debug, Default)]
pub struct Throttle {
    quiet_until: Moment,
}

impl Throttle {
    /// True the first time, and then at most once a minute.
    pub fn allows(&mut self, now: Moment) -> bool {
        let allowed = now >= self.quiet_until;
        if allowed {
            self.quiet_until = now + Duration::from_secs(60);
        }
        allowed
    }
}

/// The same for every warning that comes again word for word.
#[derive(Debug, Default)]
struct Repeats(VecDeque<(String, Throttle)>);

impl Repeats {
    const REMEMBERED: usize = 64;

    fn allows(&mut self, now: Moment, line: &str) -> bool {
        let known = self.0.iter().position(|(known, _)| known == line);
        let known = known.and_then(|place| self.0.remove(place));
        let (line, mut throttle) = known.unwrap_or_else(|| (line.into(), Throttle::default()));
        let allowed = throttle.allows(now);
        self.0.truncate(Self::REMEMBERED);
        self.0.push_front((line, throttle));
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_is_said_once_a_minute_and_hides_no_other() {
        let mut repeats = Repeats::default();
        let mut said =
            |seconds, line| repeats.allows(Moment::ZERO + Duration::from_secs(seconds), line);
        assert_eq!(
            [said(0, "a"), said(1, "b"), said(59, "a"), said(60, "a")],
            [true, true, false, true]
        );
    }
}
