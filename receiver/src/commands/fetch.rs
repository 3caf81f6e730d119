//! The `fetch` command.

use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, anyhow, bail, ensure};
use chrono::{Local, NaiveDateTime, NaiveTime, TimeDelta};
use fuzzycast_common::program::Stop;
use fuzzycast_common::text::plural;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::{ByteSize, Moment, PlayTime, parse_duration};
use fuzzycast_common::wire::FrameDigest;

use super::ViewingArgs;
use super::output::Output;
use crate::catalogue::Offer;
use crate::reader::Chunk;
use crate::receiver::Receiver;
use crate::unicast::fetch_timeline;

/// Downloads titles by a deadline, from the broadcast where there is one
#[derive(Debug, clap::Args)]
pub(super) struct FetchArgs {
    /// Names, ids or unique prefixes, in any letter case
    #[arg(value_name = "TITLE", required = true)]
    titles: Vec<String>,
    /// When they must be here: a local time such as 07:00, or a duration such as 6h
    #[arg(long, value_name = "TIME|DURATION", value_parser = parse_deadline)]
    by: Duration,
    /// The folder to put them in
    #[arg(short, long, value_name = "DIR", default_value = ".")]
    output: PathBuf,
    /// Replace a file that differs from its title, once the new one is whole
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    viewing: ViewingArgs,
}

/// The time left until a deadline, which is given as a local time of day or as a duration.
fn parse_deadline(text: &str) -> Result<Duration, &'static str> {
    let by_clock = NaiveTime::parse_from_str(text.trim(), "%H:%M").ok().and_then(|time| {
        let now = Local::now();
        let at = next_occurrence(now.naive_local(), time);
        // A time that daylight saving skips is taken to be an hour sooner.
        let at = [at, at - TimeDelta::hours(1)]
            .into_iter()
            .find_map(|at| at.and_local_timezone(Local).earliest())?;
        (at - now).to_std().ok()
    });
    let left = by_clock.or_else(|| parse_duration(text).ok());
    left.filter(|left| !left.is_zero() && left.as_secs() <= 7 * 86_400)
        .ok_or("give a time such as 07:00, or a duration such as 6h, up to a week")
}

/// The first moment after `now` at which the clock shows `time`.
fn next_occurrence(now: NaiveDateTime, time: NaiveTime) -> NaiveDateTime {
    now.date().and_time(time) + TimeDelta::days((time <= now.time()).into())
}

/// A safe file name for a title, whose name is untrusted: the last path component, with no leading dot or dash.
fn file_name(name: &str) -> String {
    let last = name.rsplit(['/', '\\']).next().unwrap_or(name);
    let safe =
        last.trim_start_matches(['.', '-', ' ']).replace(|c: char| c.is_control() || c == ':', "_");
    if safe.is_empty() { "title".into() } else { safe }
}

impl FetchArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        self.viewing.run(false, |receiver| {
            let mut wanted: Vec<(Offer, PathBuf)> = Vec::new();
            for title in &self.titles {
                let offer = receiver.find(title)?;
                let name = &offer.listing.name;
                let is_film = offer.portions.is_none();
                ensure!(is_film, "{name} is a story; save a path of it with play -o");
                let path = self.output.join(file_name(name));
                match wanted.iter().find(|(_, other)| *other == path) {
                    Some((other, _)) if other.listing.id == offer.listing.id => {}
                    Some(_) => {
                        bail!("two titles would be {}; fetch them into two folders", path.display())
                    }
                    None => wanted.push((offer, path)),
                }
            }
            fs::create_dir_all(&self.output)
                .with_context(|| format!("cannot make {}", self.output.display()))?;
            let stop = &Stop::on_signal()?;
            let by = Moment::ZERO + self.by;
            let mut failures = 0;
            thread::scope(|scope| {
                let downloads = wanted.iter().map(|(offer, path)| {
                    let fetch = FileFetch { receiver, offer, path, by, stop };
                    scope.spawn(move || fetch.run(self.replace))
                });
                // Collecting starts them all before the first is joined.
                for download in Vec::from_iter(downloads) {
                    let result =
                        download.join().unwrap_or_else(|_| Err(anyhow!("a download crashed")));
                    if let Err(error) = result {
                        log::warn!("{error:#}");
                        failures += 1;
                    }
                }
            });
            ensure!(failures == 0 || !stop.requested(), "stopped; the same command carries on");
            ensure!(failures == 0, "{} failed or came late", plural(failures, "title"));
            Ok(())
        })
    }
}

/// The download of one title to one file.
struct FileFetch<'a> {
    receiver: &'a Receiver,
    offer: &'a Offer,
    path: &'a Path,
    /// When the file must be whole.
    by: Moment,
    stop: &'a Stop,
}

impl FileFetch<'_> {
    /// Downloads the title, unless the file holds it already. Also fails if the file is whole only after the deadline.
    fn run(&self, replace: bool) -> anyhow::Result<()> {
        let Self { receiver, offer, path, by, stop } = *self;
        let size = offer.listing.layout.size();
        let file = path.display();
        if path.exists() {
            if self.is_in_file().with_context(|| format!("cannot compare {file} with the title"))? {
                log::info!("{file} is there already");
                return Ok(());
            }
            let advice = "move it away, or give --replace";
            ensure!(replace, "{file} is there already, with other bytes; {advice}");
        }
        let mut output = Output::replace(path, &offer.entity_tag(None))?;
        let start = output.resumes_at();
        ensure!(start < size, "{file}.part is longer than the title; delete it");
        let mut reader = receiver.open_by(offer, start..size, by)?;
        let left = PlayTime::from(by - receiver.now());
        log::info!("fetching {file} within {left}; to spare the network, it may take most of that");
        loop {
            ensure!(!stop.requested(), "stopped before the end of {file}");
            match reader.read(Duration::from_millis(200))? {
                Chunk::Bytes(bytes) => output.write(bytes)?,
                Chunk::Pending => {}
                Chunk::End => break output.finish()?,
            }
        }
        let now = receiver.now();
        ensure!(now <= by, "{file} is whole, but came {} late", PlayTime::from(now - by));
        log::info!("{file} is whole: {}", ByteSize(size));
        Ok(())
    }

    /// Whether the existing file holds the title. An id is a hash of the bytes and the timeline, so if the timeline can
    /// be fetched, the file is only hashed. Otherwise the title is received, and compared up to the first difference.
    fn is_in_file(&self) -> anyhow::Result<bool> {
        let Self { receiver, offer, path, by, stop } = *self;
        let size = offer.listing.layout.size();
        if path.metadata()?.len() != size {
            return Ok(false);
        }
        let mut file = BufReader::new(fs::File::open(path)?);
        let mut read = |len| -> anyhow::Result<Vec<u8>> {
            ensure!(!stop.requested(), "stopped");
            let mut bytes = vec![0; len];
            file.read_exact(&mut bytes)?;
            Ok(bytes)
        };
        match fetch_timeline(offer) {
            Ok(timeline) => {
                let layout = timeline.layout();
                let digest =
                    |frame| read(layout.frame_len(frame)).map(|bytes| FrameDigest::of(&bytes));
                let digests: Vec<_> = layout.frames().map(digest).collect::<Result<_, _>>()?;
                return Ok(TitleId::of(&timeline, &digests, "") == offer.listing.id);
            }
            Err(why) => log::info!("receiving {} to compare it, since {why:#}", path.display()),
        }
        let mut title = receiver.open_by(offer, 0..size, by)?;
        loop {
            let bytes = match title.read(Duration::from_millis(200))? {
                Chunk::Bytes(bytes) => bytes,
                Chunk::Pending => &[],
                Chunk::End => return Ok(true),
            };
            if read(bytes.len())? != bytes {
                return Ok(false);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_that_has_passed_today_means_tomorrow() {
        let now: NaiveDateTime = "2030-01-31T22:30:00".parse().unwrap();
        let until = |time: &str| next_occurrence(now, time.parse().unwrap()) - now;
        let hours_to = |time| until(time).as_seconds_f64() / 3600.0;
        assert_eq!([hours_to("23:00"), hours_to("07:00"), hours_to("22:30")], [0.5, 8.5, 24.0]);
        assert!(parse_deadline("7:00").is_ok());
        assert!(parse_deadline("25:00").is_err() && parse_deadline("0s").is_err());
    }

    #[test]
    fn a_name_never_leaves_the_folder_or_hides() {
        let names = ["a/b.mp4", "../../.bashrc", "..", "c:\\x\ny", "dir/"].map(file_name);
        assert_eq!(names, ["b.mp4", "bashrc", "title", "x_y", "title"]);
    }
}
