//! Delivers a film to a player from nginx or through Fuzzycast, on a LAN of three hosts.
//!
//! A browser is driven over the loopback of its own host, so the benchmark starts a copy of itself there for
//! each session: `players --role PLAYER SECONDS LIMIT INPUT... RECEIVER` prints the result as JSON.

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_tests::players::{MediaInput, NumberedFilm, PlayerApp, TimedPlayer};
use fuzzycast_tests::{Process, TestBed, binary, nginx, wait_until};

use crate::session::{FILM_S, SessionResult, SessionTiming};

/// The first argument of the copy of this benchmark that runs one session.
pub(crate) const CHILD_FLAG: &str = "--role";
const SENDER_HOST: usize = 0;
const NGINX_HOST: usize = 1;
const PLAYER_HOST: usize = 2;

/// How a film reaches the player. The command line and the table call this a "way".
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum DeliveryPath {
    Nginx,
    /// Through Fuzzycast, to a player that reports its position: in the web player, or under `play`.
    Reporting,
    /// Through Fuzzycast, to a player that has only the title's URL at a gateway.
    BareUrl,
}

impl DeliveryPath {
    pub(crate) const ALL: [Self; 3] = [Self::Nginx, Self::Reporting, Self::BareUrl];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Nginx => "nginx",
            Self::Reporting => "tells",
            Self::BareUrl => "silent",
        }
    }
}

/// What was run in one session, and its result.
pub(crate) struct SessionRow {
    pub(crate) app: PlayerApp,
    pub(crate) film: NumberedFilm,
    pub(crate) delivery: DeliveryPath,
    pub(crate) result: SessionResult,
    /// Bytes that the sender or nginx sent, counted at the switch.
    pub(crate) sent_bytes: u64,
}

/// The LAN and its library.
pub(crate) struct PlayerLan {
    bed: TestBed,
    titles: usize,
}

impl PlayerLan {
    pub(crate) fn new(films: &[NumberedFilm]) -> Self {
        // Build the programs now, so that the build does not compete with a session.
        binary("fuzzycast-receiver");
        let bed = TestBed::on_lan(3);
        for film in films {
            film.make(&bed.path("library"), FILM_S);
        }
        Self { bed, titles: films.len() }
    }

    /// Runs one session, with a new server, so that no bytes sent for an earlier viewer's lease are counted.
    pub(crate) fn measure(
        &self,
        app: PlayerApp,
        film: NumberedFilm,
        delivery: DeliveryPath,
        timing: SessionTiming,
    ) -> SessionRow {
        let (bed, title) = (&self.bed, film.name());
        let (_server, host) = match delivery {
            DeliveryPath::Nginx => (nginx(bed, NGINX_HOST), NGINX_HOST),
            DeliveryPath::Reporting | DeliveryPath::BareUrl => (self.sender(), SENDER_HOST),
        };
        let (_gateway, input) = match delivery {
            DeliveryPath::Nginx => (None, format!("url http://10.88.0.{}/{title}", NGINX_HOST + 1)),
            DeliveryPath::Reporting if app.is_browser() => {
                let (gateway, address) = self.gateway(title);
                (Some(gateway), format!("page {address} {title}"))
            }
            DeliveryPath::Reporting => (None, format!("play {title} {}", bed.port)),
            DeliveryPath::BareUrl => {
                let (gateway, address) = self.gateway(title);
                (Some(gateway), format!("url http://{address}/titles/{title}"))
            }
        };
        let (seconds, limit) = (timing.each_speed.as_secs(), timing.limit.as_secs());
        let args = format!("{CHILD_FLAG} {} {seconds} {limit} {input}", app.name());
        let mut child = bed.command(PLAYER_HOST, std::env::current_exe().unwrap(), &args);
        child.arg(binary("fuzzycast-receiver"));

        let before = bed.lan().sent(host);
        let child = Process::spawn(child);
        // Each step of the session has a time limit, but together they may take longer than `finish` waits.
        while child.is_running() {
            sleep(Duration::from_millis(100));
        }
        let sent_bytes = bed.lan().sent(host) - before;
        let result = serde_json::from_value(child.json()).unwrap();
        SessionRow { app, film, delivery, result, sent_bytes }
    }

    /// Starts a sender with its default options, and waits until it offers every film.
    fn sender(&self) -> Process {
        let sender = self.bed.broadcast("");
        let offers_all = || self.bed.metric("titles") == self.titles as f64;
        wait_until("the sender to offer every film", offers_all);
        sender
    }

    /// Starts a gateway, and waits until it lists `title`. Returns the process and its address.
    fn gateway(&self, title: &str) -> (Process, String) {
        let (gateway, address) = self.bed.gateway(PLAYER_HOST, "");
        let url = format!("http://{address}/titles.json");
        let list = || String::from_utf8(self.bed.curl(PLAYER_HOST, &url).finish().stdout).unwrap();
        wait_until("the gateway to list the title", || list().contains(title));
        (gateway, address)
    }
}

/// Runs one session on the player's host, given the arguments after [`CHILD_FLAG`].
pub(crate) fn run_child(args: &[String]) {
    let args: Vec<_> = args.iter().map(String::as_str).collect();
    let [player, seconds, limit, ref input @ .., receiver] = args[..] else {
        panic!("there is no role {args:?}");
    };
    let input = match *input {
        ["url", url] => MediaInput::Url(url.into()),
        ["page", gateway, title] => {
            MediaInput::WebPlayer { gateway: gateway.into(), title: title.into() }
        }
        ["play", title, port] => {
            let mut play = Command::new(receiver);
            play.args(["play", title, "--port", port]);
            MediaInput::Play(play)
        }
        _ => panic!("there is no input {input:?}"),
    };
    let app = PlayerApp::ALL.into_iter().find(|app| app.name() == player).unwrap();
    let duration = |seconds: &str| Duration::from_secs(seconds.parse().unwrap());
    let player = TimedPlayer::new(app, input, duration(limit));
    println!("{}", serde_json::json!(SessionResult::of(player, duration(seconds))));
}
