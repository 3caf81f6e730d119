use std::io::IsTerminal;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{anyhow, bail};
use crossbeam_channel::{RecvTimeoutError, bounded};
use fuzzycast_common::program::{Stop, UsageError};
use fuzzycast_common::text::plural;
use fuzzycast_common::units::ByteSize;
use indicatif::{ProgressBar, ProgressStyle};

use super::output::Output;
use crate::options::Options;
use crate::reader::{Chunk, Monitor, Reader};
use crate::receiver::Receiver;

const REFRESH: Duration = Duration::from_millis(100);

/// Receives a title
#[derive(Debug, clap::Args)]
pub(super) struct Play {
    /// A name, an id or a unique prefix, in any letter case
    title: String,
    /// Write the title's exact bytes here, in order, as early as they come; - is standard output
    #[arg(short, long, value_name = "FILE|-")]
    output: PathBuf,
    /// At exit, write figures on waits, stalls, bytes and the disk here, as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

impl Play {
    pub(super) fn run(self) -> anyhow::Result<()> {
        if self.output.as_os_str() == "-" && std::io::stdout().is_terminal() {
            bail!(UsageError(
                "a title would garble the terminal; pipe it to a player, or name a file".into()
            ));
        }
        let receiver = Receiver::start(self.options)?;
        let offer = receiver.find(&self.title)?;
        if !offer.listing.interleaved {
            log::warn!(
                "{} stores its tracks one after another, so a player on a pipe will pause",
                offer.listing.name
            );
        }
        let size = offer.listing.layout.size();
        let reader = receiver.open(&offer, 0..size)?;
        let monitor = reader.monitor();
        let result = copy(reader, Output::open(&self.output)?, size, &monitor);

        let report = monitor.report();
        if report.stalls > 0 {
            log::warn!(
                "{}, {:.1} s in all",
                plural(report.stalls as usize, "stall"),
                report.stalled_s
            );
        }
        self.report.map_or(Ok(()), |path| report.save(&path)).and(result)
    }
}

/// Copies on another thread, so that Ctrl-C works even while a paused player blocks the write.
fn copy(
    mut reader: Reader,
    mut output: Output,
    size: u64,
    monitor: &Monitor,
) -> anyhow::Result<()> {
    let stop = Stop::on_signal()?;
    let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {msg}")?;
    let bar = ProgressBar::new(size).with_style(style);
    let (finished, result) = bounded(1);
    let written = bar.clone();
    let work = move || loop {
        match reader.read(Duration::from_secs(60))? {
            Chunk::Bytes(bytes) => output.write(bytes).map(|()| written.inc(bytes.len() as u64))?,
            Chunk::Pending => {}
            Chunk::End => return output.finish(),
        }
    };
    thread::Builder::new().name("output".into()).spawn(move || finished.send({ work }()))?;

    let result = loop {
        match result.recv_timeout(REFRESH) {
            Ok(result) => break result,
            Err(RecvTimeoutError::Timeout) if !stop.requested() => {}
            Err(_) => break Err(anyhow!("stopped before the end of the title")),
        }
        let progress = monitor.progress();
        let received = ByteSize(progress.tally.multicast_bytes + progress.tally.unicast_bytes);
        bar.set_message(format!(
            "{received} received, {} joined",
            plural(progress.layers.count() as usize, "layer")
        ));
    };
    bar.finish_and_clear();
    result
}
