//! The `play` command.

use std::ffi::{OsStr, OsString};
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::{Child, ExitStatus};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use crossbeam_channel::{RecvTimeoutError, bounded};
use fuzzycast_common::program::{Stop, UsageError};
use fuzzycast_common::text::plural;
use fuzzycast_common::units::{ByteSize, PlayTime, parse_duration};
use indicatif::{ProgressBar, ProgressStyle};

use super::ViewingArgs;
use super::output::Output;
use super::player::{self, PlayerInput, Reporter};
use crate::catalogue::{Offer, StoryPath};
use crate::gateway::{ADMISSION_TIMEOUT, FragmentDetector, Gateway, urls};
use crate::reader::Chunk;
use crate::receiver::Receiver;
use crate::viewer::{Player, PlayerId};

/// How often to check for Ctrl-C and for the player's exit, and to update the progress bar.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Opens a title in mpv, VLC or ffplay, or writes it out
#[derive(Debug, clap::Args)]
pub(super) struct PlayArgs {
    /// A name, an id or a unique prefix, in any letter case
    title: String,
    /// Write the title's exact bytes here, in order, as early as they come; - is standard output
    #[arg(short, long, value_name = "FILE|-")]
    output: Option<PathBuf>,
    /// Begin this far into the title, such as 12m
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, conflicts_with = "output")]
    start: Option<Duration>,
    /// For a story: the portions after the first; where they end, the likeliest
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    path: Vec<String>,
    /// Make each choice known only at its branch point
    #[arg(long)]
    choose_late: bool,
    /// The player to open it in
    #[arg(long, value_name = "PROGRAM", conflicts_with = "output")]
    player: Option<OsString>,
    #[command(flatten)]
    viewing: ViewingArgs,
}

impl PlayArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        if self.output.as_deref() == Some(Path::new("-")) && std::io::stdout().is_terminal() {
            let why =
                "a title would garble the terminal; pipe it, or leave out -o to open a player";
            bail!(UsageError(why.into()));
        }
        self.viewing.run(self.output.is_none(), |receiver| {
            let offer = receiver.find(&self.title)?;
            offer.check_playable()?;
            let story_path = offer.story_path(&self.path, self.choose_late)?;
            let start = self.start.unwrap_or_default();
            match &self.output {
                Some(path) => write(receiver, &offer, story_path.as_ref(), path),
                None => show(receiver, &offer, story_path.as_ref(), self.player.as_deref(), start),
            }
        })
    }
}

/// Runs a media player against a private gateway on loopback, until the player ends.
fn show(
    receiver: &Receiver,
    offer: &Offer,
    story_path: Option<&StoryPath>,
    program: Option<&OsStr>,
    start: Duration,
) -> anyhow::Result<()> {
    let listing = &offer.listing;
    let (_, duration) = offer.extent(story_path);
    let length = PlayTime::from(duration);
    ensure!(start < duration, "--start is past the end: {} lasts {length}", listing.name);
    let stop = Stop::on_signal()?;
    let gateway = Gateway::for_player(receiver.clone(), offer)?;
    if offer.url.is_none() {
        log::info!("{} starts within {:.0} s", listing.name, (listing.wait + start).as_secs_f64());
    }
    let url = |path| format!("http://{}{path}", gateway.address());
    let id = PlayerId(fastrand::u64(..));
    let query = urls::story_query(offer, story_path);
    let header = read_header(receiver, offer, id)?;
    let separator = if query.is_empty() { '?' } else { '&' };
    let title = url(urls::title_path(listing) + &query);
    let media = PlayerInput {
        reporting_url: format!("{title}{separator}{}", urls::player_field(id)),
        url: title,
        subtitles: offer.subtitles.iter().map(urls::track_path).map(url).collect(),
        start,
        is_unindexed: FragmentDetector::of(listing)
            .is_some_and(|mut it| it.finds_unindexed(&header)),
    };
    let has_reported = Arc::new(AtomicBool::new(false));
    let reporter = || -> Option<Reporter> {
        let (receiver, has_reported) = (receiver.clone(), Arc::clone(&has_reported));
        Some(Box::new(move |playback| {
            has_reported.store(true, Ordering::Relaxed);
            receiver.report_playback(id, playback);
        }))
    };
    let mut player = player::launch(program, &media, reporter)?;
    let mut ended = wait(receiver, &mut player.child, &stop)?;
    // An old or minimal build of a player rejects the options that make it report, and exits with status 1.
    let has_refused = ended.is_some_and(|status| status.code() == Some(1))
        && !has_reported.load(Ordering::Relaxed);
    if player.reports && has_refused {
        log::warn!("the player did not start; trying again without asking it for its position");
        ended = wait(receiver, &mut player::launch(program, &media, || None)?.child, &stop)?;
    }
    match ended {
        Some(status) if !status.success() => Err(anyhow!("the player ended with {status}")),
        _ => Ok(()),
    }
}

/// The first bytes of the title, or as many as come promptly; none without unicast. It fails with the reason if
/// the sender is full, which a player would show only as an HTTP error.
fn read_header(receiver: &Receiver, offer: &Offer, id: PlayerId) -> anyhow::Result<Vec<u8>> {
    /// The header of a fragmented MP4 lists no samples, so its first fragment begins within this.
    const HEADER_BYTES: u64 = 16 << 10;
    let mut header = Vec::new();
    if offer.url.is_some() {
        let bytes = 0..offer.listing.layout.size().min(HEADER_BYTES);
        let player = Player { id: Some(id), ..Player::default() };
        let mut reader = receiver.open_path(offer, None, bytes, Some(player))?;
        while let Chunk::Bytes(bytes) = reader.read(ADMISSION_TIMEOUT)? {
            header.extend(bytes);
        }
    }
    Ok(header)
}

/// Waits for a player to exit. If the user stops the receiver first, it kills the player and returns `None`. If
/// the socket thread ends, it kills the player and fails.
fn wait(receiver: &Receiver, child: &mut Child, stop: &Stop) -> anyhow::Result<Option<ExitStatus>> {
    while !stop.wait(POLL_INTERVAL) && receiver.engine.check_running().is_ok() {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
    }
    child.kill()?;
    child.wait()?;
    receiver.engine.check_running().map(|()| None)
}

/// Writes the title to `path`, on another thread, so that Ctrl-C works even while a paused player blocks the write.
fn write(
    receiver: &Receiver,
    offer: &Offer,
    story_path: Option<&StoryPath>,
    path: &Path,
) -> anyhow::Result<()> {
    if !offer.listing.interleaved {
        let effect = "a player on a pipe will pause; leave out -o";
        log::warn!("{} stores its tracks one after another, so {effect}", offer.listing.name);
    }
    let (size, _) = offer.extent(story_path);
    let mut output = Output::open(path, &offer.entity_tag(story_path))?;
    let start = output.resumes_at();
    ensure!(start < size, "{}.part is longer than the title; delete it", path.display());
    if start > 0 {
        log::info!("resuming after {}", ByteSize(start));
    }
    let mut reader = receiver.open_path(offer, story_path, start..size, None)?;
    let stop = Stop::on_signal()?;
    let bar = ProgressBar::new(size)
        .with_position(start)
        .with_style(ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {msg}")?);
    let written = bar.clone();
    let (finished, result) = bounded(1);
    let copy = move || loop {
        match reader.read(Duration::from_secs(60))? {
            Chunk::Bytes(bytes) => output.write(bytes).map(|()| written.inc(bytes.len() as u64))?,
            Chunk::Pending => {}
            Chunk::End => return output.finish(),
        }
    };
    thread::Builder::new().name("output".into()).spawn(move || finished.send(copy()))?;

    let result = loop {
        match result.recv_timeout(POLL_INTERVAL) {
            Ok(result) => break result,
            Err(RecvTimeoutError::Timeout) if !stop.requested() => {}
            Err(_) => break Err(anyhow!("stopped before the end of the title")),
        }
        if bar.is_hidden() {
            continue;
        }
        let mut statuses =
            offer.offers_on(story_path).into_iter().filter_map(|it| receiver.status(it));
        if let Some(status) = statuses.find(|it| !it.readers.is_empty()) {
            let layers = plural(status.layers.iter().filter(|layer| layer.joined).count(), "layer");
            let multicast = ByteSize(status.multicast_bytes);
            let unicast = ByteSize(status.unicast_bytes);
            bar.set_message(format!("{multicast} by multicast, {unicast} by unicast, {layers}"));
        }
    };
    bar.finish_and_clear();
    result
}
