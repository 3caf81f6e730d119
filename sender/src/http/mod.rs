//! The sender's HTTP side. It serves the library and nothing else: no URL names a file.

mod governor;
mod records;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fuzzycast_common::http::header::{
    ALLOW, CACHE_CONTROL, ETAG, HeaderValue, IF_NONE_MATCH, RETRY_AFTER,
};
use fuzzycast_common::http::{
    Block, Body, Limits, Method, Peer, Request, Response, Route, Server, StatusCode,
    blocking_stream, respond, respond_text, respond_with_range,
};
use fuzzycast_common::keys::{KeyTag, SigningKey};
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::secrecy::Secrecy;
use fuzzycast_common::title::{FrameIndex, TitleId};
use governor::Governor;
use parking_lot::Mutex;
use records::Records;

use crate::air::Counters;
use crate::lease::{Leases, Refusal};
use crate::library::Index;
use crate::lineup::Lineup;
use crate::options::Network;

const LIMITS: Limits = Limits {
    connections: 8192,
    // A viewer has five at most. A cache, or a hall behind NAT, has many.
    connections_each: 512,
    idle: Duration::from_secs(15),
    stalled: Some(Duration::from_secs(30)),
};

struct Api {
    key: SigningKey,
    secrecy: Secrecy,
    lineup: Arc<Mutex<Lineup>>,
    governor: Arc<Governor>,
    leases: Arc<Leases>,
}

pub(crate) fn serve(
    listener: TcpListener,
    key: SigningKey,
    network: &Network,
    lineup: Arc<Mutex<Lineup>>,
    counters: Arc<Counters>,
) -> io::Result<Server> {
    let governor = Arc::new(Governor::new(network.max_rate, counters));
    let leases = Leases::start(Arc::clone(&lineup), network.cache.map(|cache| cache.ip()))?;
    let api = Api { key, secrecy: network.secrecy.clone(), lineup, governor, leases };
    Server::start(listener, LIMITS, move |request, peer| api.answer(&request, peer))
}

impl Api {
    fn answer(&self, request: &Request, peer: Peer) -> Response {
        let Some(route) = Route::parse(request.uri().path()) else {
            return respond_text(
                StatusCode::NOT_FOUND,
                "this is a Fuzzycast sender; watch it with fuzzycast-receiver",
            );
        };
        let methods = if let Route::Lease(..) = route { "PUT, DELETE" } else { "GET, HEAD" };
        if !methods.split(", ").any(|method| method == request.method()) {
            let mut refusal =
                respond_text(StatusCode::METHOD_NOT_ALLOWED, format_args!("use {methods}"));
            refusal.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
            return refusal;
        }
        let found = match route {
            Route::Catalogue => return self.catalogue(request),
            Route::Lease(title, lease) => return self.lease(request, peer, title, lease),
            Route::Timeline(key, id) => {
                self.index(key, id).map(|index| self.timeline(request, route, &index))
            }
            Route::Block(key, id, block) => {
                self.index(key, id).and_then(|index| self.block(request, route, index, block))
            }
        };
        let mut response =
            found.unwrap_or_else(|| respond_text(StatusCode::NOT_FOUND, "that is not on the air"));
        let caching = if response.status().is_success() {
            "public, max-age=31536000, immutable"
        } else {
            "no-store"
        };
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static(caching));
        response
    }

    fn index(&self, key: KeyTag, id: TitleId) -> Option<Arc<Index>> {
        self.lineup.lock().index(id).filter(|_| key == self.secrecy.key_tag(&self.key.public()))
    }

    fn lease(&self, request: &Request, peer: Peer, title: TitleId, lease: LeaseId) -> Response {
        if request.method() == Method::DELETE {
            self.leases.end(title, lease);
            return respond(StatusCode::NO_CONTENT, "text/plain", "");
        }
        let Ok(body) = self.secrecy.unwrap(request.body()) else {
            return respond_text(StatusCode::FORBIDDEN, "that is not this sender's secret");
        };
        let terms = match serde_json::from_slice(&body) {
            Ok(terms) => terms,
            Err(error) => return respond_text(StatusCode::BAD_REQUEST, error),
        };
        match self.leases.renew(peer.remote, title, lease, terms) {
            Ok(Some(grant)) => {
                let media_type = if self.secrecy.is_secret() {
                    "application/octet-stream"
                } else {
                    "application/json"
                };
                respond(
                    StatusCode::OK,
                    media_type,
                    self.secrecy.wrap(serde_json::to_vec(&grant).expect("it has only text keys")),
                )
            }
            Ok(None) => respond_text(StatusCode::NOT_FOUND, "that is not on the air"),
            Err(error) => {
                let status = if error.is::<Refusal>() {
                    StatusCode::TOO_MANY_REQUESTS
                } else {
                    StatusCode::SERVICE_UNAVAILABLE
                };
                let mut refusal = respond_text(status, error);
                refusal.headers_mut().insert(RETRY_AFTER, 1.into());
                refusal
            }
        }
    }

    fn catalogue(&self, request: &Request) -> Response {
        let (tag, document) = self.lineup.lock().catalogue();
        let mut response = self.document(request, &tag, document);
        if let Some(tag) = response
            .headers()
            .get(ETAG)
            .filter(|tag| request.headers().get(IF_NONE_MATCH) == Some(tag))
            .cloned()
        {
            response = respond(StatusCode::NOT_MODIFIED, "application/octet-stream", "");
            response.headers_mut().insert(ETAG, tag);
        }
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("max-age=1"));
        response
    }

    fn timeline(&self, request: &Request, route: Route, index: &Index) -> Response {
        let mut document = match index.timeline() {
            Ok(timeline) => timeline.encode(&self.key, index.id),
            Err(error) => return unreadable(&error),
        };
        self.secrecy.scramble(route, 0, &mut document);
        self.document(request, "timeline", document.into())
    }

    fn document(&self, request: &Request, tag: &str, document: Bytes) -> Response {
        respond_with_range(request, document.len() as u64, tag, |range| {
            const CHUNK: usize = 64 << 10;
            let mut left = document.slice(range.start as usize..range.end as usize);
            let chunks = std::iter::from_fn(move || {
                (!left.is_empty()).then(|| Ok(left.split_to(left.len().min(CHUNK))))
            });
            Ok(self.governor.pace(futures_util::stream::iter(chunks)))
        })
    }

    fn block(
        &self,
        request: &Request,
        route: Route,
        index: Arc<Index>,
        block: Block,
    ) -> Option<Response> {
        let frames = Some(block.frames(index.layout)).filter(|frames| !frames.is_empty())?;
        let size = Block::span(index.layout, FrameIndex(frames.end.0 - 1)).end;
        Some(respond_with_range(request, size, "block", |range| -> Result<Body, _> {
            let mut records =
                Records::open(index, frames.start, range).map_err(|error| unreadable(&error))?;
            let secrecy = self.secrecy.clone();
            let scrambled = move |(offset, mut bytes): (u64, Vec<u8>)| {
                secrecy.scramble(route, offset, &mut bytes);
                Bytes::from(bytes)
            };
            Ok(self.governor.pace(blocking_stream(move || Ok(records.next()?.map(&scrambled)))))
        }))
    }
}

fn unreadable(error: &io::Error) -> Response {
    respond_text(
        StatusCode::SERVICE_UNAVAILABLE,
        format_args!("the sender cannot read this title: {error}"),
    )
}
