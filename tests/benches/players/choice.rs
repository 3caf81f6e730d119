//! The command line, which picks the sessions to run.

use std::time::Duration;

use fuzzycast_tests::players::{Film, Kind};

use crate::session::Timing;
use crate::ways::Way;

pub(crate) const USAGE: &str = "\
usage: cargo bench --bench players -- [WORD...] [--seconds N] [--limit N]
  chromium firefox mpv vlc    these players only
  plain cover font mp4 mkv    these films only
  nginx tells silent          these ways only; nginx is always run, to compare with
  --seconds N                 how long each speed is measured (10)
  --limit N                   the seconds that a start or a seek may take (10)";

pub(crate) struct Choice {
    pub(crate) players: Vec<Kind>,
    pub(crate) films: Vec<Film>,
    pub(crate) ways: Vec<Way>,
    pub(crate) timing: Timing,
}

impl Choice {
    pub(crate) fn parse(args: &[String]) -> Result<Self, String> {
        let ten = Duration::from_secs(10);
        let mut timing = Timing { each_speed: ten, limit: ten };
        let mut words = Vec::new();
        let mut args = args.iter();
        while let Some(arg) = args.next() {
            let mut seconds = || match args.next().and_then(|it| it.parse().ok()) {
                // The film must outlast the two speeds.
                Some(seconds @ 1..=60) => Ok(Duration::from_secs(seconds)),
                _ => Err(format!("{arg} needs a number from 1 to 60")),
            };
            match arg.as_str() {
                "--seconds" => timing.each_speed = seconds()?,
                "--limit" => timing.limit = seconds()?,
                word => words.push(word),
            }
        }
        let players = take_named(&mut words, &Kind::ALL, Kind::name);
        let films = take_named(&mut words, &Film::ALL, Film::name);
        let ways = take_named(&mut words, &Way::ALL, Way::name);
        match words.first() {
            Some(word) => Err(format!("no player, film or way is called {word}")),
            None => Ok(Self { players, films, ways, timing }),
        }
    }

    /// The programs that these sessions need.
    pub(crate) fn tools(&self) -> impl Iterator<Item = &str> {
        let driver = self.players.contains(&Kind::Chromium).then_some("chromedriver");
        let players = self.players.iter().map(|kind| kind.name()).chain(driver);
        ["curl", "ffmpeg", "ip", "nginx", "setpriv", "unshare"].into_iter().chain(players)
    }
}

/// Those that `words` name, or all if they name none. The words that were used are removed.
/// A file is also named by its stem or its extension.
fn take_named<T: Copy>(words: &mut Vec<&str>, all: &[T], name: fn(T) -> &'static str) -> Vec<T> {
    let names =
        |word: &str, it: T| name(it) == word || name(it).split('.').any(|part| part == word);
    let named: Vec<_> =
        all.iter().copied().filter(|it| words.iter().any(|word| names(word, *it))).collect();
    words.retain(|word| !named.iter().any(|it| names(word, *it)));
    if named.is_empty() { all.to_vec() } else { named }
}
