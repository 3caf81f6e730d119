//! `fuzzycast demo`: a real sender and real receivers, on loopback.

mod story;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::{Args, FromArgMatches};
use fuzzycast_common::program::{Stop, print};
use fuzzycast_common::text::{Printable, table};
use fuzzycast_common::units::{BitRate, ByteSize, Clock, Moment, PlayTime, parse_duration};
use fuzzycast_receiver::{Chunk, Gateway, Options, Receiver, Report};
use fuzzycast_sender::{Config, Sender};

use self::story::ViewerPath;
use crate::clip::clip;

/// The longest that a viewer blocks in a read before it checks for a signal to stop.
const READ_TIMEOUT: Duration = Duration::from_millis(100);

/// Broadcasts a clip on loopback to viewers who join one after another, and checks their bytes
#[derive(Debug, clap::Args)]
pub(crate) struct DemoArgs {
    /// A film or a story to use instead of the built-in clip
    file: Option<PathBuf>,
    /// Use a built-in story that branches; viewers take its paths in turn
    #[arg(long, conflicts_with = "file")]
    story: bool,
    /// Keep broadcasting, and open the web player
    #[arg(long)]
    open: bool,
    /// How many viewers join
    #[arg(long, value_name = "COUNT", default_value_t = 12, value_parser = clap::value_parser!(u32).range(1..=100))]
    viewers: u32,
    /// The time between one viewer and the next
    #[arg(long, value_name = "DURATION", default_value = "700ms", value_parser = parse_duration)]
    stagger: Duration,
    /// The sender's wait
    #[arg(long, value_name = "DURATION", default_value = "3s")]
    wait: String,
}

impl DemoArgs {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let stop = Stop::on_signal()?;
        let dir = tempfile::tempdir()?;
        let film = match &self.file {
            Some(file) => file.clone(),
            None if self.story => story::write(dir.path(), if self.open { 15 } else { 4 })?,
            None => {
                let film = dir.path().join("clip.mp4");
                std::fs::write(&film, clip(if self.open { 120 } else { 20 }))?;
                film
            }
        };
        if film.is_dir() && !self.open {
            bail!("{} is a folder; give one film, or add --open", film.display());
        }

        // A port of its own keeps the demo apart from any real sender on this machine.
        let port = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port().to_string();
        let network = ["demo", "--interface", "127.0.0.1", "--port", &port].map(OsString::from);
        let flags = ["--http=0", "--scheme=fuzzycast", "--wait", &self.wait].map(OsString::from);
        let paths = ["--state-dir".into(), dir.path().into(), "--".into(), film.clone().into()];
        let config = Config::from_args([&network[1..], &flags, &paths].concat())?;
        let mut sender = Sender::start(config, &stop)?;
        let options = |more: &[OsString]| {
            let command = Options::augment_args(clap::Command::new("demo"));
            Options::from_arg_matches(&command.get_matches_from([&network[..], more].concat()))
        };
        if self.open {
            let _gateway = open_player(Receiver::start(options(&[])?)?)?;
            return sender.run(&Default::default());
        }
        self.compare(&sender, &options(&["--no-unicast".into()])?, &film, &stop)
    }

    /// Runs the viewers, and prints the sender's rate beside the lower bound and unicast.
    fn compare(
        &self,
        sender: &Sender,
        options: &Options,
        film: &Path,
        stop: &Stop,
    ) -> anyhow::Result<()> {
        let offer = Receiver::start(options.clone())?.offers()?.pop();
        let offer = offer.context("the sender offers no title")?;
        let name = &offer.listing.name;
        let (size, duration) = offer.usual_extent();
        let mean_rate = BitRate::of(size, duration);
        let paths = story::paths(film)?;
        let on_path = match paths.len() {
            1 => String::new(),
            count => format!(" on the likeliest of its {count} paths"),
        };
        print(&format!(
            "{} lasts {} at {mean_rate}{on_path}. {} viewers join one after another, and never send a word.\n\n",
            Printable(name),
            PlayTime::from(duration),
            self.viewers,
        ))?;

        let clock = Clock::start();
        let sent_before = sender.wire_bytes();
        let run_viewer = |number: u32| -> anyhow::Result<()> {
            stop.wait(self.stagger * number);
            let joined_s = clock.now().as_secs_f64();
            print(&format!("viewer {:2} joins at {joined_s:4.1} s\n", number + 1))?;
            let path = &paths[number as usize % paths.len()];
            let report = watch(options.clone(), name, path, stop)?;
            Ok(print(&describe(number, path, &report))?)
        };
        thread::scope(|scope| {
            let spawn = |number| scope.spawn(move || run_viewer(number));
            let threads: Vec<_> = (0..self.viewers).map(spawn).collect();
            let mut results = threads.into_iter().map(|thread| thread.join());
            results.try_for_each(|result| result.unwrap_or_else(|_| bail!("a viewer crashed")))
        })?;

        let sent = BitRate::of(sender.wire_bytes() - sent_before, clock.now() - Moment::ZERO);
        let of_bound = format!("{:.2} of the bound, headers included", sent / sender.bound());
        let unicast = |viewers: u32| {
            let rate = mean_rate * viewers.into();
            [format!("unicast, {viewers} viewers"), rate.to_string(), String::new()]
        };
        let rows = [
            ["lower bound for this wait".into(), sender.bound().to_string(), String::new()],
            ["Fuzzycast, any number of viewers".into(), sent.to_string(), of_bound],
            unicast(self.viewers),
            unicast(1000),
        ];
        Ok(print(&format!("\n{}", table(rows)))?)
    }
}

/// Starts a gateway on its usual port if that is free, and shows it in a browser if there is one.
fn open_player(receiver: Receiver) -> anyhow::Result<Gateway> {
    let start =
        |port| Gateway::start(receiver.clone(), (Ipv4Addr::LOCALHOST, port).into(), Vec::new());
    let gateway = start(8710).or_else(|_| start(0))?;
    let url = format!("http://{}/", gateway.address());
    print(&format!("Watch at {url} and end with Ctrl-C.\n"))?;
    open::that_detached(url).unwrap_or_else(|error| log::debug!("no browser was opened: {error}"));
    Ok(gateway)
}

/// Receives the title, and compares every byte with the files on the viewer's path.
fn watch(options: Options, name: &str, path: &ViewerPath, stop: &Stop) -> anyhow::Result<Report> {
    let receiver = Receiver::start(options)?;
    let offer = receiver.find(name)?;
    let mut reader = receiver.open_choosing(&offer, &path.choices)?;
    let mut files: Box<dyn Read> = Box::new(io::empty());
    for file in &path.files {
        files = Box::new(files.chain(File::open(file)?));
    }
    let mut original = BufReader::new(files);
    let mut expected = Vec::new();
    while !stop.requested() {
        match reader.read(READ_TIMEOUT)? {
            Chunk::Bytes(bytes) => {
                expected.resize(bytes.len(), 0);
                original.read_exact(&mut expected)?;
                ensure!(bytes == expected, "a viewer's bytes differ from the file's");
            }
            Chunk::Pending => {}
            Chunk::End => {
                ensure!(original.read(&mut [0])? == 0, "a viewer's bytes end before the file's");
                return receiver.report();
            }
        }
    }
    bail!("stopped before the end")
}

fn describe(number: u32, path: &ViewerPath, report: &Report) -> String {
    let along = match &path.choices[..] {
        [] => String::new(),
        choices => format!(" along {}", Printable(&choices.join(","))),
    };
    let Report { multicast_bytes, start_delay_s, stalls, .. } = *report;
    let bytes = format!("{} after a wait of {start_delay_s:.1} s", ByteSize(multicast_bytes));
    format!("viewer {:2} has identical bytes{along}: {bytes}, with {stalls} stalls\n", number + 1)
}
