//! The gateway: serves every title as a file over HTTP, for any player, and has a web player of its own.

mod allowed_hosts;
mod fragmented_mp4;
mod health;
mod metrics;
mod players;
mod playlist;
mod stream;
mod title_lists;
mod title_versions;
pub(crate) mod urls;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::Context;
pub(crate) use fragmented_mp4::FragmentDetector;
use fuzzycast_common::http::{
    Limits, Peer, Request, Response, Server, StatusCode, respond_from_site, respond_json,
    respond_text,
};
use percent_encoding::percent_decode_str;
pub(crate) use stream::ADMISSION_TIMEOUT;
use title_lists::Lists;
use title_versions::Versions;

use crate::catalogue::{Offer, StoryPath};
use crate::receiver::Receiver;

const LIMITS: Limits = Limits {
    connections: 1024,
    connections_each: 256,
    idle: Duration::from_secs(60),
    stalled: None,
};

/// `TCP_NOTSENT_LOWAT`. Bytes in a socket's send buffer count as read by the player. With few there, it shows sooner
/// that a player has stopped reading, and less is fetched for one that hangs up. Bytes in flight are not limited.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 16 << 10;

/// The web player's files, by path.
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

/// An HTTP server that offers each of a [`Receiver`]'s titles as a seekable file at `/titles/NAME`, with a playlist
/// at `/playlist.m3u` and a web player at `/`. It runs on threads of its own, and stops when dropped.
#[derive(Debug)]
pub struct Gateway(Server);

impl Gateway {
    /// Starts serving on `address`, and returns without waiting for a sender. To prevent DNS rebinding, a request's
    /// `Host` must be loopback, the address that the request came to, `localhost` or one of `hosts`.
    ///
    /// # Errors
    /// If it cannot listen on `address`.
    pub fn start(
        receiver: Receiver,
        address: SocketAddr,
        hosts: Vec<String>,
    ) -> anyhow::Result<Self> {
        let router =
            Router { receiver, hosts, versions: Versions::default(), lists: Lists::default() };
        Self::serve(router, address)
    }

    /// Serves one player of `offer`, on a free port of loopback.
    pub(crate) fn for_player(receiver: Receiver, offer: &Offer) -> anyhow::Result<Self> {
        let versions = Versions::pinned_to(offer);
        let router = Router { receiver, hosts: Vec::new(), versions, lists: Lists::default() };
        Self::serve(router, (Ipv4Addr::LOCALHOST, 0).into())
    }

    fn serve(router: Router, address: SocketAddr) -> anyhow::Result<Self> {
        let listener = TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address}; give another --listen"))?;
        // Each accepted connection inherits the option.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&listener).set_tcp_notsent_lowat(UNSENT_BYTES)?;
        let answer = move |request, peer| router.answer(&request, peer);
        Ok(Self(Server::start(listener, LIMITS, answer)?))
    }

    /// The address that it listens on, with the actual port if port 0 was given.
    pub fn address(&self) -> SocketAddr {
        self.0.address()
    }
}

/// Maps requests to their handlers, and holds the state that those share.
struct Router {
    receiver: Receiver,
    hosts: Vec<String>,
    versions: Versions,
    lists: Lists,
}

impl Router {
    fn answer(&self, request: &Request, peer: Peer) -> Response {
        let base = match allowed_hosts::base_url(request, peer, &self.hosts) {
            Ok(base) => base,
            Err(why) => return respond_text(StatusCode::FORBIDDEN, why),
        };
        if let Some(id) = request.uri().path().strip_prefix("/players/") {
            return players::respond_to_report(request, id, &self.receiver);
        }
        respond_from_site(request, &FILES, |path| self.route(request, peer, &base, path))
    }

    /// Answers a GET or HEAD for anything but the web player's files. `base` is the URL by which the client knows
    /// the gateway. `None` means 404.
    fn route(&self, request: &Request, peer: Peer, base: &str, path: &str) -> Option<Response> {
        // Looks up the title in the path and the story path in the query, and passes them to `answer`.
        let with_title = |name: &str, answer: &dyn Fn(&Offer, Option<&StoryPath>) -> Response| {
            let name = percent_decode_str(name).decode_utf8_lossy();
            let offer = match self.versions.find(&self.receiver, request, peer, &name) {
                Ok(offer) => offer,
                Err(error) => return error.respond(),
            };
            match urls::story_path(&offer, request.uri().query().unwrap_or("")) {
                Ok(story_path) => answer(&offer, story_path.as_ref()),
                Err(why) => respond_text(StatusCode::NOT_FOUND, why),
            }
        };
        let bytes = |offer: &Offer, path: Option<&StoryPath>| {
            stream::respond(request, &self.receiver, offer, path)
        };
        let path = path.get(1..)?;
        Some(match path.split_once('/').unwrap_or((path, "")) {
            ("playlist.m3u", "") => self.lists.playlist(request, &self.receiver, base),
            ("titles.json", "") => self.lists.titles(request, &self.receiver),
            ("titles", name) => with_title(name, &bytes),
            ("subtitles", name) => with_title(name.split_once('/')?.0, &|offer, path| {
                if offer.listing.is_subtitles() {
                    bytes(offer, path)
                } else {
                    respond_text(StatusCode::NOT_FOUND, "no track has that id; see /titles.json")
                }
            }),
            ("playlists", name) => with_title(name, &|offer, _| {
                playlist::respond(playlist::text(base, std::slice::from_ref(offer)).into())
            }),
            ("status", name) => with_title(name, &|offer, path| {
                respond_json(&self.receiver.status(offer.offers_on(path)[0]))
            }),
            ("metrics", "") => metrics::respond(&self.receiver),
            ("health", "") => health::respond(&self.receiver),
            _ => return None,
        })
    }
}
