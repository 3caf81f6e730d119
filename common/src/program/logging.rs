//! The log: plain lines on standard error, with repeated warnings rate-limited.

use std::collections::VecDeque;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use log::Level;
use parking_lot::Mutex;

use crate::text::Printable;
use crate::units::{Clock, Moment, is_due};

pub(super) fn start() {
    // systemd's journal takes a line's priority from a number at its start.
    let journal = std::env::var_os("JOURNAL_STREAM").is_some()
        && std::env::var_os("NOTIFY_SOCKET").is_some()
        && !io::stderr().is_terminal();
    let clock = Clock::start();
    let throttles = Mutex::new(WarningThrottles::default());
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("info"))
        .format(move |out, record| {
            let line = record.args().to_string();
            let (priority, prefix) = match record.level() {
                Level::Error => ("<3>", "error: "),
                Level::Warn if !throttles.lock().allows(clock.now(), &line) => return Ok(()),
                Level::Warn => ("<4>", "warning: "),
                _ => ("<6>", ""),
            };
            writeln!(out, "{}{prefix}{}", if journal { priority } else { "" }, Printable(&line))
        })
        .init();
}

/// Rate-limits a recurring warning, so that it does not flood the log.
#[derive(Debug, Default)]
pub struct Throttle {
    quiet_until: Moment,
}

impl Throttle {
    /// True the first time, and then at most once a minute.
    pub fn allows(&mut self, now: Moment) -> bool {
        is_due(&mut self.quiet_until, now, Duration::from_secs(60))
    }
}

/// A [`Throttle`] for each recent warning, by its exact text, the most recent first.
#[derive(Debug, Default)]
struct WarningThrottles(VecDeque<(String, Throttle)>);

impl WarningThrottles {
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
    fn a_warning_is_logged_once_a_minute_and_hides_no_other() {
        let mut throttles = WarningThrottles::default();
        let allowed = [(0, "a"), (1, "b"), (59, "a"), (60, "a")].map(|(second, line)| {
            throttles.allows(Moment::ZERO + Duration::from_secs(second), line)
        });
        assert_eq!(allowed, [true, true, false, true]);
    }
}
