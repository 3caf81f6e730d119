//! The sender's HTTP server: routes each request to its handler. URLs name titles by id, and never by file path.
//!
//! To add a route for viewers, give it a variant of [`Route`], an arm in [`Api::dispatch`], and a handler in
//! `documents` (GET) or `control` (PUT and DELETE). Routes for the operator are in [`Monitor::respond`].

mod block_reader;
mod control;
mod documents;
mod reserve_cache;
mod timeline_cache;

use std::io;
use std::net::{IpAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::http::header::{ALLOW, HeaderValue};
use fuzzycast_common::http::{
    Limits, Peer, Request, Response, Route, Server, ShardRoute, StatusCode, respond_text,
};
use fuzzycast_common::keys::SigningKey;
use fuzzycast_common::program::Throttle;
use parking_lot::Mutex;
use reserve_cache::ReserveCache;
use timeline_cache::TimelineCache;

use crate::catalogue::Catalogue;
use crate::config::Network;
use crate::flow::FlowOptions;
use crate::lease::Leases;
use crate::lineup::Lineup;
use crate::rate_control::RateController;
use crate::stats::SenderStats;
use crate::status::Monitor;

const LIMITS: Limits = Limits {
    connections: 8192,
    // Per client address. One viewer opens five at most, but a cache or a building behind NAT opens many.
    connections_each: 512,
    idle: Duration::from_secs(15),
    stalled: Some(Duration::from_secs(30)),
};

/// The largest chunk of a response body. Small records are read together, since each chunk crosses three threads.
const CHUNK_BYTES: usize = 64 << 10;
const READ_METHODS: &str = "GET, HEAD";
const BINARY: &str = "application/octet-stream";

/// The state that all request handlers share.
pub(crate) struct Api {
    key: SigningKey,
    encryption: Encryption,
    /// Whether the body of each lease or claim must name the route that it is sent to.
    requires_route: bool,
    /// The address of the `--cache` proxy. Its viewers cost the sender little, so their claims reserve nothing.
    cache: Option<IpAddr>,
    lineup: Arc<Mutex<Lineup>>,
    rate_controller: Arc<RateController>,
    leases: Arc<Leases>,
    reserves: ReserveCache,
    timelines: TimelineCache,
    stats: Arc<SenderStats>,
    monitor: Arc<Monitor>,
    refusal_warnings: Mutex<Throttle>,
}

impl Api {
    /// Starts the `leases` thread, which stops when the result is dropped.
    pub(crate) fn start(
        key: SigningKey,
        network: &Network,
        lineup: &Arc<Mutex<Lineup>>,
        (rate_controller, flow_options): (Arc<RateController>, FlowOptions),
        stats: &Arc<SenderStats>,
        monitor: Arc<Monitor>,
    ) -> io::Result<Self> {
        let cache = network.cache.map(|cache| cache.ip());
        Ok(Self {
            key,
            encryption: network.encryption.clone(),
            requires_route: network.strict_secret && network.encryption.is_secret(),
            cache,
            lineup: Arc::clone(lineup),
            leases: Leases::start(stats.clock, lineup.clone(), rate_controller.clone(), cache)?,
            rate_controller,
            reserves: ReserveCache::new(flow_options),
            timelines: TimelineCache::default(),
            stats: Arc::clone(stats),
            monitor,
            refusal_warnings: Mutex::default(),
        })
    }

    pub(crate) fn serve(self, listener: TcpListener) -> io::Result<Server> {
        Server::start(listener, LIMITS, move |request, peer| self.dispatch(&request, peer))
    }

    fn dispatch(&self, request: &Request, peer: Peer) -> Response {
        let path = request.uri().path();
        if let Some(route) = ShardRoute::parse(path) {
            return wrong_method(request, READ_METHODS)
                .unwrap_or_else(|| self.serve_shard(request, peer, route));
        }
        let Some(route) = Route::parse(path) else { return self.monitor.respond(request) };
        let is_control = matches!(route, Route::Lease(..) | Route::Flow(..));
        let methods = if is_control { "PUT, DELETE" } else { READ_METHODS };
        wrong_method(request, methods).unwrap_or_else(|| match route {
            Route::Catalogue => self.serve_catalogue(request, peer, Catalogue::page_document),
            Route::Lease(id, lease) => self.serve_lease(request, id, (peer.remote, lease)),
            Route::Flow(id, flow) => self.serve_flow(request, id, (peer.remote, flow)),
            Route::Timeline(key, id) => {
                self.with_title(key, id, |title| self.serve_timeline(request, peer, route, &title))
            }
            Route::Block(key, id, block) => self
                .with_title(key, id, |title| self.serve_block(request, peer, route, title, block)),
        })
    }
}

/// A 405 response, or `None` if the request's method is in the comma-separated list `methods`.
fn wrong_method(request: &Request, methods: &'static str) -> Option<Response> {
    if methods.split(", ").any(|method| method == request.method()) {
        return None;
    }
    let mut refusal = respond_text(StatusCode::METHOD_NOT_ALLOWED, format_args!("use {methods}"));
    refusal.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
    Some(refusal)
}

fn not_on_offer() -> Response {
    respond_text(StatusCode::NOT_FOUND, "that is not on offer")
}

fn unreadable(error: &io::Error) -> Response {
    let why = format!("the sender cannot read this title: {error}");
    respond_text(StatusCode::SERVICE_UNAVAILABLE, why)
}
