//! The sender's HTTP side. It serves the library and its own status: no URL names a file.

mod claims;
mod documents;
mod messages;
mod records;
mod timelines;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use claims::Claims;
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::http::header::{ALLOW, HeaderValue};
use fuzzycast_common::http::{
    Limits, Peer, Request, Response, Route, Server, ShardRoute, StatusCode, respond_text,
};
use fuzzycast_common::keys::SigningKey;
use parking_lot::Mutex;
use timelines::Timelines;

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
    // A viewer has five at most. A cache, or a hall behind NAT, has many.
    connections_each: 512,
    idle: Duration::from_secs(15),
    stalled: Some(Duration::from_secs(30)),
};

const READING: &str = "GET, HEAD";

pub(crate) struct Api {
    key: SigningKey,
    encryption: Encryption,
    /// Whether each lease and claim must say which route it is for.
    requires_route: bool,
    lineup: Arc<Mutex<Lineup>>,
    claims: Claims,
    leases: Arc<Leases>,
    timelines: Timelines,
    stats: Arc<SenderStats>,
    monitor: Arc<Monitor>,
}

impl Api {
    /// Starts the threads that it needs, which stop when it is dropped.
    pub(crate) fn start(
        key: SigningKey,
        network: &Network,
        lineup: &Arc<Mutex<Lineup>>,
        (rate_controller, flow): (Arc<RateController>, FlowOptions),
        stats: &Arc<SenderStats>,
        monitor: Arc<Monitor>,
    ) -> io::Result<Self> {
        let cache = network.cache.map(|cache| cache.ip());
        Ok(Self {
            monitor,
            key,
            encryption: network.encryption.clone(),
            requires_route: network.strict_secret && network.encryption.is_secret(),
            lineup: Arc::clone(lineup),
            leases: Leases::start(Arc::clone(lineup), Arc::clone(&rate_controller), cache)?,
            claims: Claims::new(rate_controller, flow, cache),
            timelines: Timelines::default(),
            stats: Arc::clone(stats),
        })
    }

    pub(crate) fn serve(self, listener: TcpListener) -> io::Result<Server> {
        Server::start(listener, LIMITS, move |request, peer| self.answer(&request, peer))
    }

    fn answer(&self, request: &Request, peer: Peer) -> Response {
        let path = request.uri().path();
        if let Some(route) = ShardRoute::parse(path) {
            return wrong_method(request, READING)
                .unwrap_or_else(|| self.shards(request, peer, route));
        }
        let Some(route) = Route::parse(path) else { return self.monitor.answer(request) };
        let is_message = matches!(route, Route::Lease(..) | Route::Flow(..));
        if let Some(refusal) =
            wrong_method(request, if is_message { "PUT, DELETE" } else { READING })
        {
            return refusal;
        }
        match route {
            Route::Catalogue => self.catalogue(request, peer, Catalogue::page_document),
            Route::Lease(title, lease) => self.lease(request, title, (peer.remote, lease)),
            Route::Flow(title, id) => self.flow(request, title, (peer.remote, id)),
            Route::Timeline(key, id) => {
                self.immutable(key, id, |title| Some(self.timeline(request, peer, route, &title)))
            }
            Route::Block(key, id, block) => {
                self.immutable(key, id, |title| self.block(request, peer, route, title, block))
            }
        }
    }
}

/// A refusal, unless the request has one of these methods.
fn wrong_method(request: &Request, methods: &'static str) -> Option<Response> {
    if methods.split(", ").any(|method| method == request.method()) {
        return None;
    }
    let mut refusal = respond_text(StatusCode::METHOD_NOT_ALLOWED, format_args!("use {methods}"));
    refusal.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
    Some(refusal)
}

fn not_on_air() -> Response {
    respond_text(StatusCode::NOT_FOUND, "that is not on the air")
}

fn unreadable(error: &io::Error) -> Response {
    respond_text(
        StatusCode::SERVICE_UNAVAILABLE,
        format_args!("the sender cannot read this title: {error}"),
    )
}
