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
use clap::Parser;
use fuzzycast_common::program::{Stop, print};
use fuzzycast_common::text::{Printable, table};
use fuzzycast_common::units::{BitRate, ByteSize, Clock, Moment, PlayTime, parse_duration};
use fuzzycast_receiver::{Chunk, Gateway, Receiver, Report};
use fuzzycast_sender::{Config, Sender};

use self::story::Route;
use crate::clip::clip;

const PATIENCE: Duration = Duration::from_millis(100);

/// Broadcasts a clip on loopback to viewers who join one after another, and checks their bytes
#[derive(Debug, clap::Args)]
pub(crate) struct Demo {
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

#[derive(Parser)]
struct ReceiverArgs {
    #[command(flatten)]
    options: fuzzycast_receiver::Options,
}

impl Demo {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let (stop, dir) = (Stop::on_signal()?, tempfile::tempdir()?);
        let film = match &self.file {
            Some(file) => file.clone(),
            None if self.story => story::write(dir.path(), if self.open { 15 } else { 4 })?,
            None => {
                let film = dir.path().join("clip.mp4");
                std::fs::write(&film, clip(if self.open { 120 } else { 20 }))?;
                film
            }
        };
        ensure!(
            self.open || !film.is_dir(),
            "{} is a folder; give one film, or add --open",
            film.display()
        );

        // A port of its own keeps the demo apart from any real sender on this machine.
        let port = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port().to_string();
        let network = ["demo", "--interface", "127.0.0.1", "--port", &port].map(OsString::from);
        let more = [
            "--http=0".into(),
            "--scheme=fuzzycast".into(),
            "--wait".into(),
            self.wait.clone().into(),
            "--state-dir".into(),
            dir.path().into(),
            "--".into(),
            film.clone().into(),
        ];
        let mut sender = Sender::start(Config::from_args([&network[1..], &more].concat())?, &stop)?;
        let options =
            |more: &[OsString]| ReceiverArgs::parse_from([&network[..], more].concat()).options;
        if self.open {
            let _gateway = open_player(Receiver::start(options(&[]))?)?;
            return sender.run(&Default::default());
        }
        self.compare(&sender, &options(&["--no-unicast".into()]), &film, &stop)
    }

    /// Has viewers watch the film, and sets what that cost beside the alternatives.
    fn compare(
        &self,
        sender: &Sender,
        options: &fuzzycast_receiver::Options,
        film: &Path,
        stop: &Stop,
    ) -> anyhow::Result<()> {
        let offer =
            Receiver::start(options.clone())?.offers()?.pop().context("the title is not on air")?;
        let (listing, (size, duration), routes) =
            (&offer.listing, offer.usual_extent(), story::routes(film)?);
        let mean_rate = BitRate::of(size, duration);
        let paths = match routes.len() {
            1 => String::new(),
            count => format!(" on the likeliest of its {count} paths"),
        };
        print(&format!(
            "{} lasts {} at {}{paths}. {} viewers join one after another, and never send a word.\n\n",
            Printable(&listing.name),
            PlayTime::from(duration),
            mean_rate,
            self.viewers,
        ))?;

        let (clock, sent_before) = (Clock::start(), sender.wire_bytes());
        thread::scope(|scope| {
            let viewer = |number: u32| {
                let (options, name) = (options.clone(), &listing.name);
                let route = &routes[number as usize % routes.len()];
                scope.spawn(move || {
                    stop.wait(self.stagger * number);
                    let joined = clock.now();
                    print(&format!(
                        "viewer {:2} joins at {:4.1} s\n",
                        number + 1,
                        joined.as_secs_f64()
                    ))?;
                    let report = watch(options, name, route, stop)?;
                    Ok(print(&describe(number, route, &report))?)
                })
            };
            let viewers: Vec<_> = (0..self.viewers).map(viewer).collect();
            viewers
                .into_iter()
                .try_for_each(|viewer| viewer.join().unwrap_or_else(|_| bail!("a viewer crashed")))
        })?;

        let sent = BitRate::of(sender.wire_bytes() - sent_before, clock.now() - Moment::ZERO);
        let unicast = |viewers: u32| mean_rate * viewers.into();
        let rows = [
            ("lower bound for this wait".into(), sender.bound(), String::new()),
            (
                "Fuzzycast, any number of viewers".into(),
                sent,
                format!("{:.2} of the bound, headers included", sent / sender.bound()),
            ),
            (format!("unicast, {} viewers", self.viewers), unicast(self.viewers), String::new()),
            ("unicast, 1000 viewers".into(), unicast(1000), String::new()),
        ];
        Ok(print(&format!(
            "\n{}",
            table(rows.map(|(name, rate, note)| [name, rate.to_string(), note]))
        ))?)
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

/// Receives the title, and compares every byte with the route's files.
fn watch(
    options: fuzzycast_receiver::Options,
    name: &str,
    route: &Route,
    stop: &Stop,
) -> anyhow::Result<Report> {
    let receiver = Receiver::start(options)?;
    let offer = receiver.find(name)?;
    let mut reader = receiver.open_choosing(&offer, &route.choices)?;
    let mut files: Box<dyn Read> = Box::new(io::empty());
    for file in &route.files {
        files = Box::new(files.chain(File::open(file)?));
    }
    let (mut original, mut expected) = (BufReader::new(files), Vec::new());
    while !stop.requested() {
        match reader.read(PATIENCE)? {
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

fn describe(number: u32, route: &Route, report: &Report) -> String {
    let path = match &route.choices[..] {
        [] => String::new(),
        choices => format!(" along {}", Printable(&choices.join(","))),
    };
    format!(
        "viewer {:2} has identical bytes{path}: {} after a wait of {:.1} s, with {} stalls\n",
        number + 1,
        ByteSize(report.multicast_bytes),
        report.start_delay_s,
        report.stalls,
    )
}
