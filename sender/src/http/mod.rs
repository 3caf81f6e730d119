//! The sender's HTTP side. It serves the library and its own status: no URL names a file.

mod claims;
mod documents;
mod governor;
mod messages;
mod records;
mod timelines;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use claims::Claims;
use fuzzycast_common::http::header::{ALLOW, HeaderValue};
use fuzzycast_common::http::{
    Limits, Peer, Request, Response, Route, Server, StatusCode, respond_text,
};
use fuzzycast_common::keys::SigningKey;
use fuzzycast_common::secrecy::Secrecy;
pub(crate) use governor::Governor;
use parking_lot::Mutex;
use timelines::Timelines;

use crate::config::Network;
use crate::flow::FlowOptions;
use crate::lease::Leases;
use crate::lineup::Lineup;
use crate::status::{Monitor, Vitals};

const LIMITS: Limits = Limits {
    connections: 8192,
    // A viewer has five at most. A cache, or a hall behind NAT, has many.
    connections_each: 512,
    idle: Duration::from_secs(15),
    stalled: Some(Duration::from_secs(30)),
};

pub(crate) struct Api {
    key: SigningKey,
    secrecy: Secrecy,
    /// Whether each lease and claim must say which route it is for.
    requires_route: bool,
    lineup: Arc<Mutex<Lineup>>,
    claims: Claims,
    leases: Arc<Leases>,
    timelines: Timelines,
    vitals: Arc<Vitals>,
    monitor: Arc<Monitor>,
}

impl Api {
    /// Starts the threads that it needs, which stop when it is dropped.
    pub(crate) fn start(
        key: SigningKey,
        network: &Network,
        lineup: &Arc<Mutex<Lineup>>,
        (governor, flow): (Arc<Governor>, FlowOptions),
        vitals: &Arc<Vitals>,
        monitor: Arc<Monitor>,
    ) -> io::Result<Self> {
        let cache = network.cache.map(|cache| cache.ip());
        Ok(Self {
            monitor,
            key,
            secrecy: network.secrecy.clone(),
            requires_route: network.strict_secret && network.secrecy.is_secret(),
            lineup: Arc::clone(lineup),
            leases: Leases::start(Arc::clone(lineup), Arc::clone(&governor), cache)?,
            claims: Claims::new(governor, flow, cache),
            timelines: Timelines::default(),
            vitals: Arc::clone(vitals),
        })
    }

    pub(crate) fn serve(self, listener: TcpListener) -> io::Result<Server> {
        Server::start(listener, LIMITS, move |request, peer| self.answer(&request, peer))
    }

    fn answer(&self, request: &Request, peer: Peer) -> Response {
        let Some(route) = Route::parse(request.uri().path()) else {
            return self.monitor.answer(request);
        };
        let methods = if let Route::Lease(..) | Route::Flow(..) = route {
            "PUT, DELETE"
        } else {
            "GET, HEAD"
        };
        if !methods.split(", ").any(|method| method == request.method()) {
            let mut refusal =
                respond_text(StatusCode::METHOD_NOT_ALLOWED, format_args!("use {methods}"));
            refusal.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
            return refusal;
        }
        match route {
            Route::Catalogue => self.catalogue(request, peer),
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

fn not_on_air() -> Response {
    respond_text(StatusCode::NOT_FOUND, "that is not on the air")
}

fn unreadable(error: &io::Error) -> Response {
    respond_text(
        StatusCode::SERVICE_UNAVAILABLE,
        format_args!("the sender cannot read this title: {error}"),
    )
}
