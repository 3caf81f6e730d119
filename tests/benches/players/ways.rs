//! The three ways for a film to reach a player, on a LAN of three hosts.
//!
//! A browser is driven over the loopback of its own host, so the benchmark runs itself there for
//! each session: `players --role PLAYER SECONDS LIMIT SOURCE...` prints the outcome as JSON.

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_tests::players::{Film, Kind, Source, Viewer};
use fuzzycast_tests::{Process, Stage, binary, eventually, nginx};

use crate::session::{FILM_S, Outcome, Timing};

pub(crate) const ROLE_FLAG: &str = "--role";
const SENDER_HOST: usize = 0;
const NGINX_HOST: usize = 1;
const PLAYER_HOST: usize = 2;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Way {
    Nginx,
    /// The player can tell the receiver what it is doing: it is in the web player, or under `play`.
    Tells,
    /// The player has only the title's URL at a gateway.
    Silent,
}

impl Way {
    pub(crate) const ALL: [Self; 3] = [Self::Nginx, Self::Tells, Self::Silent];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Nginx => "nginx",
            Self::Tells => "tells",
            Self::Silent => "silent",
        }
    }
}

/// One session.
pub(crate) struct Measured {
    pub(crate) kind: Kind,
    pub(crate) film: Film,
    pub(crate) way: Way,
    pub(crate) outcome: Outcome,
    /// By the sender or nginx, counted at the switch.
    pub(crate) sent_bytes: u64,
}

/// The LAN and its library.
pub(crate) struct Campus {
    stage: Stage,
    titles: usize,
}

impl Campus {
    pub(crate) fn new(films: &[Film]) -> Self {
        // This builds the programs, which must not run beside a session.
        binary("fuzzycast-receiver");
        let stage = Stage::on_lan(3);
        for film in films {
            film.make(&stage.path("library"), FILM_S);
        }
        Self { stage, titles: films.len() }
    }

    /// Every session has a server of its own, so that none pays for an earlier viewer's lease.
    pub(crate) fn measure(&self, kind: Kind, film: Film, way: Way, timing: Timing) -> Measured {
        let (stage, title) = (&self.stage, film.name());
        let (_server, host) = match way {
            Way::Nginx => (nginx(stage, NGINX_HOST), NGINX_HOST),
            Way::Tells | Way::Silent => (self.sender(), SENDER_HOST),
        };
        let (_gateway, source) = match way {
            Way::Nginx => (None, format!("url http://10.88.0.{}/{title}", NGINX_HOST + 1)),
            Way::Tells if kind.is_browser() => {
                let (gateway, address) = self.gateway(title);
                (Some(gateway), format!("page {address} {title}"))
            }
            Way::Tells => (None, format!("play {title} {}", stage.port)),
            Way::Silent => {
                let (gateway, address) = self.gateway(title);
                (Some(gateway), format!("url http://{address}/titles/{title}"))
            }
        };
        let (seconds, limit) = (timing.each_speed.as_secs(), timing.limit.as_secs());
        let args = format!("{ROLE_FLAG} {} {seconds} {limit} {source}", kind.name());
        let mut role = stage.command(PLAYER_HOST, std::env::current_exe().unwrap(), &args);
        role.arg(binary("fuzzycast-receiver"));

        let before = stage.lan().sent(host);
        let role = Process::spawn(role);
        // Each of its steps has a limit, but together they may take longer than `finish` waits.
        while role.is_running() {
            sleep(Duration::from_millis(100));
        }
        let sent_bytes = stage.lan().sent(host) - before;
        Measured { kind, film, way, outcome: Outcome::from_json(&role.finish().json()), sent_bytes }
    }

    /// A sender with its default options, once it offers every film.
    fn sender(&self) -> Process {
        let sender = self.stage.broadcast("");
        eventually("the sender to offer every film", || {
            (self.stage.metric("titles") == self.titles as f64).then_some(())
        });
        sender
    }

    /// A gateway and its address, once it lists the title.
    fn gateway(&self, title: &str) -> (Process, String) {
        let (gateway, address) = self.stage.gateway(PLAYER_HOST, "");
        let args = format!("-s --noproxy * http://{address}/titles.json");
        eventually("the gateway to list the title", || {
            let list = self.stage.command(PLAYER_HOST, "curl", &args).output().unwrap().stdout;
            String::from_utf8_lossy(&list).contains(title).then_some(())
        });
        (gateway, address)
    }
}

/// The session itself, on the player's host. The last argument is the receiver's path.
pub(crate) fn play_role(args: &[String]) {
    let args: Vec<_> = args.iter().map(String::as_str).collect();
    let [player, seconds, limit, ref source @ .., receiver] = args[..] else {
        panic!("there is no role {args:?}");
    };
    let source = match *source {
        ["url", url] => Source::Url(url.into()),
        ["page", gateway, title] => {
            Source::WebPlayer { gateway: gateway.into(), title: title.into() }
        }
        ["play", title, port] => {
            let mut play = Command::new(receiver);
            play.args(["play", title, "--port", port]);
            Source::Play(play)
        }
        _ => panic!("there is no source {source:?}"),
    };
    let kind = Kind::ALL.into_iter().find(|kind| kind.name() == player).unwrap();
    let duration = |seconds: &str| Duration::from_secs(seconds.parse().unwrap());
    let viewer = Viewer::new(kind, source, duration(limit));
    println!("{}", Outcome::of(viewer, duration(seconds)).to_json());
}
