//! The gateway: every title as a file over HTTP, for any player, and a web player of its own.

mod hosts;
mod playlist;
mod stream;

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::Context;
use fuzzycast_common::http::header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, HeaderValue};
use fuzzycast_common::http::{
    Limits, Method, Peer, Request, Response, Server, StatusCode, respond, respond_json,
    respond_text,
};
pub(crate) use playlist::{query, title_path};

use crate::journey::Itinerary;
use crate::offer::Offer;
use crate::receiver::Receiver;

const LIMITS: Limits = Limits {
    connections: 1024,
    connections_each: 256,
    idle: Duration::from_secs(60),
    stalled: None,
};

/// The web player. Nothing is loaded from anywhere else, and the policy below sees to it.
const FILES: [(&str, &str, &str); 13] = [
    ("/", "text/html; charset=utf-8", include_str!("web/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("web/icon.svg")),
    ("/page.css", "text/css; charset=utf-8", include_str!("web/page.css")),
    ("/player.css", "text/css; charset=utf-8", include_str!("web/player.css")),
    ("/dom.js", "text/javascript; charset=utf-8", include_str!("web/dom.js")),
    ("/failure.js", "text/javascript; charset=utf-8", include_str!("web/failure.js")),
    ("/gateway.js", "text/javascript; charset=utf-8", include_str!("web/gateway.js")),
    ("/list.js", "text/javascript; charset=utf-8", include_str!("web/list.js")),
    ("/picture.js", "text/javascript; charset=utf-8", include_str!("web/picture.js")),
    ("/player.js", "text/javascript; charset=utf-8", include_str!("web/player.js")),
    ("/screen.js", "text/javascript; charset=utf-8", include_str!("web/screen.js")),
    ("/story.js", "text/javascript; charset=utf-8", include_str!("web/story.js")),
    ("/text.js", "text/javascript; charset=utf-8", include_str!("web/text.js")),
];
const POLICY: &str = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'";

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
        let listener = TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address}; give another --listen"))?;
        let site = Site { receiver, hosts };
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
}

impl Site {
    fn answer(&self, request: &Request, peer: Peer) -> Response {
        let mut response = match hosts::admit(request, peer, &self.hosts) {
            Err(why) => respond_text(StatusCode::FORBIDDEN, why),
            Ok(host) if matches!(*request.method(), Method::GET | Method::HEAD) => {
                self.route(request, &host)
            }
            Ok(_) => respond_text(StatusCode::METHOD_NOT_ALLOWED, "use GET"),
        };
        let fixed =
            [(CONTENT_SECURITY_POLICY, POLICY), (CACHE_CONTROL, "no-store"), (ALLOW, "GET, HEAD")];
        response
            .headers_mut()
            .extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }

    fn route(&self, request: &Request, host: &str) -> Response {
        let path = request.uri().path();
        if let Some((_, media_type, text)) = FILES.iter().find(|(file, ..)| *file == path) {
            return respond(StatusCode::OK, media_type, *text);
        }
        let all = |answer: &dyn Fn(&[Offer]) -> Response| match self.receiver.offers() {
            Ok(offers) => answer(&offers),
            Err(error) => respond_text(StatusCode::SERVICE_UNAVAILABLE, error),
        };
        let one = |name: &str, answer: &dyn Fn(&Offer, Option<&Itinerary>) -> Response| match self
            .receiver
            .find_exactly(&percent_encoding::percent_decode_str(name).decode_utf8_lossy())
        {
            Ok(Some(offer)) => {
                match playlist::itinerary(&offer, request.uri().query().unwrap_or("")) {
                    Ok(itinerary) => answer(&offer, itinerary.as_ref()),
                    Err(why) => respond_text(StatusCode::NOT_FOUND, why),
                }
            }
            Ok(None) => {
                respond_text(StatusCode::NOT_FOUND, "no title has that name; see /playlist.m3u")
            }
            Err(error) => respond_text(StatusCode::SERVICE_UNAVAILABLE, error),
        };
        match path.get(1..).map(|path| path.split_once('/').unwrap_or((path, ""))) {
            Some(("playlist.m3u", "")) => all(&|offers| playlist::respond(host, offers)),
            Some(("titles.json", "")) => {
                all(&|offers| respond_json(&offers.iter().map(Offer::summary).collect::<Vec<_>>()))
            }
            Some(("titles", name)) => {
                one(name, &|offer, path| stream::respond(request, &self.receiver, offer, path))
            }
            Some(("playlists", name)) => {
                one(name, &|offer, _| playlist::respond(host, std::slice::from_ref(offer)))
            }
            Some(("status", name)) => {
                one(name, &|offer, path| respond_json(&self.receiver.status(offer.legs(path)[0])))
            }
            _ => respond_text(StatusCode::NOT_FOUND, "there is nothing here; see /"),
        }
    }
}
