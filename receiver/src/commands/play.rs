use std::ffi::{OsStr, OsString};
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use crossbeam_channel::{RecvTimeoutError, bounded};
use fuzzycast_common::program::{Stop, UsageError};
use fuzzycast_common::text::plural;
use fuzzycast_common::units::{ByteSize, PlayTime, parse_duration};
use indicatif::{ProgressBar, ProgressStyle};

use super::Viewing;
use super::output::Output;
use super::player::{self, Media, Reporter, Running};
use crate::catalogue::Offer;
use crate::catalogue::StoryPath;
use crate::gateway::{
    ADMISSION, FragmentDetector, Gateway, player_field, query, title_path, track_path,
};
use crate::reader::Chunk;
use crate::receiver::Receiver;
use crate::viewer::{Player, PlayerId};

const REFRESH: Duration = Duration::from_millis(100);

/// Opens a title in mpv, VLC or ffplay, or writes it out
#[derive(Debug, clap::Args)]
pub(super) struct Play {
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
    viewing: Viewing,
}

impl Play {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let garbles =
            self.output.as_deref() == Some(Path::new("-")) && std::io::stdout().is_terminal();
        ensure!(
            !garbles,
            UsageError(
                "a title would garble the terminal; pipe it, or leave out -o to open a player"
                    .into()
            )
        );
        self.viewing.run(self.output.is_none(), |receiver| {
            let offer = receiver.find(&self.title)?;
            offer.check_playable()?;
            let story_path = offer.story_path(&self.path, self.choose_late)?;
            match &self.output {
                Some(path) => write(receiver, &offer, story_path.as_ref(), path),
                None => show(
                    receiver,
                    &offer,
                    story_path.as_ref(),
                    self.player.as_deref(),
                    self.start.unwrap_or_default(),
                ),
            }
        })
    }
}

/// Runs a player on a gateway of its own, until the player ends.
fn show(
    receiver: &Receiver,
    offer: &Offer,
    story_path: Option<&StoryPath>,
    program: Option<&OsStr>,
    start: Duration,
) -> anyhow::Result<()> {
    let (listing, (_, duration)) = (&offer.listing, offer.extent(story_path));
    ensure!(
        start < duration,
        "--start is past the end: {} lasts {}",
        listing.name,
        PlayTime::from(duration)
    );
    let stop = Stop::on_signal()?;
    let gateway = Gateway::for_player(receiver.clone(), offer)?;
    if offer.url.is_none() {
        log::info!("{} starts within {:.0} s", listing.name, (listing.wait + start).as_secs_f64());
    }
    let url = |path| format!("http://{}{path}", gateway.address());
    let (id, query) = (PlayerId(fastrand::u64(..)), query(offer, story_path));
    let header = read_header(receiver, offer, id)?;
    let separator = if query.is_empty() { '?' } else { '&' };
    let title = url(title_path(listing) + &query);
    let media = Media {
        reporting_url: format!("{title}{separator}{}", player_field(id)),
        url: title,
        subtitles: offer.subtitles.iter().map(track_path).map(url).collect(),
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
    let mut ended = wait(receiver, &mut player, &stop)?;
    // An old or cut-down player refuses the options that make it report.
    let has_refused = ended.is_some_and(|status| status.code() == Some(1))
        && !has_reported.load(Ordering::Relaxed);
    if player.is_asked && has_refused {
        log::warn!("the player did not start; trying again without asking it for its position");
        ended = wait(receiver, &mut player::launch(program, &media, || None)?, &stop)?;
    }
    match ended {
        Some(status) if !status.success() => Err(anyhow!("the player ended with {status}")),
        _ => Ok(()),
    }
}

/// The first bytes of the title, or as many as come at once. It fails if the sender is full, which a
/// player would only call an HTTP error.
fn read_header(receiver: &Receiver, offer: &Offer, id: PlayerId) -> anyhow::Result<Vec<u8>> {
    /// The header of a fragmented MP4 lists no samples, so its first fragment begins within this.
    const HEADER_BYTES: u64 = 16 << 10;
    let mut header = Vec::new();
    if offer.url.is_some() {
        let bytes = 0..offer.listing.layout.size().min(HEADER_BYTES);
        let player = Player { id: Some(id), ..Player::default() };
        let mut reader = receiver.open_path(offer, None, bytes, Some(player))?;
        while let Chunk::Bytes(bytes) = reader.read(ADMISSION)? {
            header.extend(bytes);
        }
    }
    Ok(header)
}

/// Waits for a player to end. `None` if the user stopped the receiver first, which kills it.
/// So does the end of the socket thread, which is an error.
fn wait(
    receiver: &Receiver,
    player: &mut Running,
    stop: &Stop,
) -> anyhow::Result<Option<ExitStatus>> {
    while !stop.wait(REFRESH) && receiver.engine.check_running().is_ok() {
        if let Some(status) = player.child.try_wait()? {
            return Ok(Some(status));
        }
    }
    player.child.kill()?;
    player.child.wait()?;
    receiver.engine.check_running().map(|()| None)
}

/// Writes on another thread, so that Ctrl-C works even while a paused player blocks the write.
fn write(
    receiver: &Receiver,
    offer: &Offer,
    story_path: Option<&StoryPath>,
    path: &Path,
) -> anyhow::Result<()> {
    if !offer.listing.interleaved {
        log::warn!(
            "{} stores its tracks one after another, so a player on a pipe will pause; leave out -o",
            offer.listing.name
        );
    }
    let (size, _) = offer.extent(story_path);
    let mut output = Output::open(path, &offer.tag(story_path))?;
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
    let (written, (finished, result)) = (bar.clone(), bounded(1));
    let copy = move || loop {
        match reader.read(Duration::from_secs(60))? {
            Chunk::Bytes(bytes) => output.write(bytes).map(|()| written.inc(bytes.len() as u64))?,
            Chunk::Pending => {}
            Chunk::End => return output.finish(),
        }
    };
    thread::Builder::new().name("output".into()).spawn(move || finished.send(copy()))?;

    let result = loop {
        match result.recv_timeout(REFRESH) {
            Ok(result) => break result,
            Err(RecvTimeoutError::Timeout) if !stop.requested() => {}
            Err(_) => break Err(anyhow!("stopped before the end of the title")),
        }
        if let Some(status) = offer
            .legs(story_path)
            .iter()
            .filter(|_| !bar.is_hidden())
            .filter_map(|leg| receiver.status(leg))
            .find(|it| !it.readers.is_empty())
        {
            let layers = plural(status.layers.iter().filter(|layer| layer.joined).count(), "layer");
            let (heard, fetched) =
                (ByteSize(status.multicast_bytes), ByteSize(status.unicast_bytes));
            bar.set_message(format!("{heard} by multicast, {fetched} by unicast, {layers}"));
        }
    };
    bar.finish_and_clear();
    result
}
