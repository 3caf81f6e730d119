//! The gateway: every title as a file over HTTP, for any player, and a web player of its own.

mod fragments;
mod health;
mod hosts;
mod lists;
mod metrics;
mod players;
mod playlist;
mod stream;
mod versions;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::Context;
pub(crate) use fragments::FragmentDetector;
use fuzzycast_common::http::{
    Limits, Peer, Request, Response, Server, StatusCode, respond_from_site, respond_json,
    respond_text,
};
use lists::Lists;
pub(crate) use players::player_field;
pub(crate) use playlist::{query, title_path, track_path};
pub(crate) use stream::ADMISSION;
use versions::Versions;

use crate::catalogue::Offer;
use crate::catalogue::StoryPath;
use crate::receiver::Receiver;

const LIMITS: Limits = Limits {
    connections: 1024,
    connections_each: 256,
    idle: Duration::from_secs(60),
    stalled: None,
};

/// What lies in a socket counts as read. With little there, it shows sooner that a player has stopped
/// reading, and less is fetched for one that hangs up. Bytes in flight are not limited by this.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 16 << 10;

/// The web player.
const FILES: [(&str, &str); 13] = [
    ("/", include_str!("web/index.html")),
    ("/page.css", include_str!("web/page.css")),
    ("/player.css", include_str!("web/player.css")),
    ("/controls.js", include_str!("web/controls.js")),
    ("/failure.js", include_str!("web/failure.js")),
    ("/gateway.js", include_str!("web/gateway.js")),
    ("/list.js", include_str!("web/list.js")),
    ("/picture.js", include_str!("web/picture.js")),
    ("/playback.js", include_str!("web/playback.js")),
    ("/player.js", include_str!("web/player.js")),
    ("/screen.js", include_str!("web/screen.js")),
    ("/story.js", include_str!("web/story.js")),
    ("/subtitles.js", include_str!("web/subtitles.js")),
];

/// A gateway that is serving. It stops when dropped.
#[derive(Debug)]
pub struct Gateway(Server);

impl Gateway {
    /// Serves what `receiver` can get. Requests must name this machine by the address that they
    /// reach it on, as `localhost`, or as one of `hosts`.
    pub fn start(
        receiver: Receiver,
        address: SocketAddr,
        hosts: Vec<String>,
    ) -> anyhow::Result<Self> {
        let site = Site { receiver, hosts, versions: Versions::default(), lists: Lists::default() };
        Self::serve(site, address)
    }

    /// Serves one player of `offer`, on a free port of loopback.
    pub(crate) fn for_player(receiver: Receiver, offer: &Offer) -> anyhow::Result<Self> {
        let versions = Versions::pinned_to(offer);
        let site = Site { receiver, hosts: Vec::new(), versions, lists: Lists::default() };
        Self::serve(site, (Ipv4Addr::LOCALHOST, 0).into())
    }

    fn serve(site: Site, address: SocketAddr) -> anyhow::Result<Self> {
        let listener = TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address}; give another --listen"))?;
        // Each connection inherits it.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&listener).set_tcp_notsent_lowat(UNSENT_BYTES)?;
        Ok(Self(Server::start(listener, LIMITS, move |request, peer| site.answer(&request, peer))?))
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.0.address()
    }
}

struct Site {
    receiver: Receiver,
    hosts: Vec<String>,
    versions: Versions,
    lists: Lists,
}

impl Site {
    fn answer(&self, request: &Request, peer: Peer) -> Response {
        let base = match hosts::admit(request, peer, &self.hosts) {
            Ok(base) => base,
            Err(why) => return respond_text(StatusCode::FORBIDDEN, why),
        };
        match request.uri().path().strip_prefix("/players/") {
            Some(id) => players::respond_to_report(request, id, &self.receiver),
            None => {
                respond_from_site(request, &FILES, |path| self.route(request, peer, &base, path))
            }
        }
    }

    fn route(&self, request: &Request, peer: Peer, base: &str, path: &str) -> Option<Response> {
        let one = |name: &str, answer: &dyn Fn(&Offer, Option<&StoryPath>) -> Response| match self
            .versions
            .find(
                &self.receiver,
                request,
                peer,
                &percent_encoding::percent_decode_str(name).decode_utf8_lossy(),
            ) {
            Ok(offer) => match playlist::story_path(&offer, request.uri().query().unwrap_or("")) {
                Ok(story_path) => answer(&offer, story_path.as_ref()),
                Err(why) => respond_text(StatusCode::NOT_FOUND, why),
            },
            Err(miss) => miss.respond(),
        };
        let bytes = |offer: &Offer, path: Option<&StoryPath>| {
            stream::respond(request, &self.receiver, offer, path)
        };
        let path = path.get(1..)?;
        Some(match path.split_once('/').unwrap_or((path, "")) {
            ("playlist.m3u", "") => self.lists.playlist(request, &self.receiver, base),
            ("titles.json", "") => self.lists.titles(request, &self.receiver),
            ("titles", name) => one(name, &bytes),
            ("subtitles", name) => one(name.split_once('/')?.0, &|offer, path| {
                if offer.listing.is_subtitles() {
                    bytes(offer, path)
                } else {
                    respond_text(StatusCode::NOT_FOUND, "no track has that id; see /titles.json")
                }
            }),
            ("playlists", name) => one(name, &|offer, _| {
                playlist::respond(playlist::text(base, std::slice::from_ref(offer)).into())
            }),
            ("status", name) => {
                one(name, &|offer, path| respond_json(&self.receiver.status(offer.legs(path)[0])))
            }
            ("metrics", "") => metrics::respond(&self.receiver),
            ("health", "") => health::respond(&self.receiver),
            _ => return None,
        })
    }
}
