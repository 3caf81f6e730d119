//! The command line, which picks the sessions to run.

use std::time::Duration;

use fuzzycast_tests::players::{NumberedFilm, PlayerApp};

use crate::delivery::DeliveryPath;
use crate::session::SessionTiming;

pub(crate) const USAGE: &str = "\
usage: cargo bench --bench players -- [WORD...] [--seconds N] [--limit N]
  chromium firefox mpv vlc    these players only
  plain cover font mp4 mkv    these films only
  nginx tells silent          these ways only; nginx is always run, to compare with
  --seconds N                 how long each speed is measured (10)
  --limit N                   the seconds that a start or a seek may take (10)";

pub(crate) struct Selection {
    pub(crate) players: Vec<PlayerApp>,
    pub(crate) films: Vec<NumberedFilm>,
    pub(crate) deliveries: Vec<DeliveryPath>,
    pub(crate) timing: SessionTiming,
}

impl Selection {
    pub(crate) fn parse(args: &[String]) -> Result<Self, String> {
        let ten = Duration::from_secs(10);
        let mut timing = SessionTiming { each_speed: ten, limit: ten };
        let mut words = Vec::new();
        let mut args = args.iter();
        while let Some(arg) = args.next() {
            let mut seconds = || match args.next().and_then(|it| it.parse().ok()) {
                // At most 60, so that the film does not end while the two speeds are measured.
                Some(seconds @ 1..=60) => Ok(Duration::from_secs(seconds)),
                _ => Err(format!("{arg} needs a number from 1 to 60")),
            };
            match arg.as_str() {
                "--seconds" => timing.each_speed = seconds()?,
                "--limit" => timing.limit = seconds()?,
                word => words.push(word),
            }
        }
        let players = take_named(&mut words, &PlayerApp::ALL, PlayerApp::name);
        let films = take_named(&mut words, &NumberedFilm::ALL, NumberedFilm::name);
        let deliveries = take_named(&mut words, &DeliveryPath::ALL, DeliveryPath::name);
        match words.first() {
            Some(word) => Err(format!("no player, film or way is called {word}")),
            None => Ok(Self { players, films, deliveries, timing }),
        }
    }

    /// The programs that these sessions need.
    pub(crate) fn tools(&self) -> Vec<&str> {
        let driver = self.players.contains(&PlayerApp::Chromium).then_some("chromedriver");
        let players = self.players.iter().map(|app| app.name()).chain(driver);
        ["curl", "ffmpeg", "ip", "nginx", "setpriv", "unshare"].into_iter().chain(players).collect()
    }
}

/// The items of `all` that `words` name, or every item if they name none. The words that matched are removed.
/// A file name is also matched by its stem or its extension.
fn take_named<T: Copy>(words: &mut Vec<&str>, all: &[T], name: fn(T) -> &'static str) -> Vec<T> {
    let names =
        |word: &str, it: T| name(it) == word || name(it).split('.').any(|part| part == word);
    let named: Vec<_> =
        all.iter().copied().filter(|it| words.iter().any(|word| names(word, *it))).collect();
    words.retain(|word| !named.iter().any(|it| names(word, *it)));
    if named.is_empty() { all.to_vec() } else { named }
}
