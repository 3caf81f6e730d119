//! The sender's HTTP server: routes each request to its handler. URLs name titles by id, and never by file path.
//!
//! A new route for viewers needs an enum beside the released [`Route`], an arm in [`Api::dispatch`], and a handler in
//! `documents` (GET) or `control` (PUT and DELETE). Routes for the operator are in [`Monitor::respond`].

mod block_reader;
mod control;
mod documents;
mod reserve_cache;
mod timeline_cache;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use documents::DocumentRequest;
use fuzzycast_common::http::header::{ALLOW, HeaderValue};
use fuzzycast_common::http::{
    Limits, Peer, Request, Response, Route, Server, ShardRoute, StatusCode, respond_text,
};
use fuzzycast_common::program::Throttle;
use parking_lot::Mutex;
use reserve_cache::ReserveCache;
use timeline_cache::TimelineCache;

use crate::catalogue::Catalogue;
use crate::flow::FlowOptions;
use crate::lease::Leases;
use crate::lineup::SenderContext;
use crate::rate_control::RateController;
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
    context: SenderContext,
    rate_controller: Arc<RateController>,
    leases: Arc<Leases>,
    reserves: ReserveCache,
    timelines: TimelineCache,
    monitor: Arc<Monitor>,
    refusal_warnings: Mutex<Throttle>,
}

impl Api {
    /// Starts the server's threads and the `leases` thread, which stop when the result is dropped.
    pub(crate) fn serve(
        listener: TcpListener,
        context: &SenderContext,
        flow_options: FlowOptions,
        rate_controller: &Arc<RateController>,
        monitor: &Arc<Monitor>,
    ) -> io::Result<Server> {
        let api = Self {
            context: context.clone(),
            rate_controller: Arc::clone(rate_controller),
            leases: Leases::start(context.clone(), Arc::clone(rate_controller))?,
            reserves: ReserveCache::new(flow_options),
            timelines: TimelineCache::default(),
            monitor: Arc::clone(monitor),
            refusal_warnings: Mutex::default(),
        };
        Server::start(listener, LIMITS, move |request, peer| api.dispatch(&request, peer))
    }

    fn dispatch(&self, request: &Request, peer: Peer) -> Response {
        let path = request.uri().path();
        let get = DocumentRequest { api: self, request, peer };
        if let Some(route) = ShardRoute::parse(path) {
            return wrong_method(request, READ_METHODS).unwrap_or_else(|| get.shard(route));
        }
        let Some(route) = Route::parse(path) else { return self.monitor.respond(request) };
        let is_control = matches!(route, Route::Lease(..) | Route::Flow(..));
        let methods = if is_control { "PUT, DELETE" } else { READ_METHODS };
        wrong_method(request, methods).unwrap_or_else(|| match route {
            Route::Catalogue => get.catalogue(Catalogue::page_document),
            Route::Lease(id, lease) => self.serve_lease(request, id, (peer.remote, lease)),
            Route::Flow(id, flow) => self.serve_flow(request, id, (peer.remote, flow)),
            Route::Timeline(key, id) => get.with_title(key, id, |it| get.timeline(route, &it)),
            Route::Block(key, id, block) => {
                get.with_title(key, id, |it| get.block(route, it, block))
            }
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
