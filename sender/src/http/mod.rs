//! The sender's HTTP side. It serves the library and nothing else: no URL names a file.

mod claims;
mod governor;
mod records;
mod timelines;

use std::io;
use std::net::{IpAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
pub(crate) use claims::Claims;
use fuzzycast_common::flow::{FLOW_HEADER, RETRY_AFTER_S, URGENT};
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
pub(crate) use governor::Governor;
use parking_lot::Mutex;
use records::Records;
use serde::Serialize;
use serde::de::DeserializeOwned;
use timelines::Timelines;

use crate::flow::FlowKey;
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
    claims: Claims,
    leases: Arc<Leases>,
    timelines: Timelines,
}

pub(crate) fn serve(
    listener: TcpListener,
    key: SigningKey,
    network: &Network,
    lineup: Arc<Mutex<Lineup>>,
    claims: Claims,
) -> io::Result<Server> {
    let leases = Leases::start(Arc::clone(&lineup), network.cache.map(|cache| cache.ip()))?;
    let api = Api {
        key,
        secrecy: network.secrecy.clone(),
        lineup,
        claims,
        leases,
        timelines: Timelines::default(),
    };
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
        let flow = flow_of(request, peer);
        let found = match route {
            Route::Catalogue => return self.catalogue(request, flow),
            Route::Lease(title, lease) => return self.lease(request, peer, title, lease),
            Route::Flow(title, id) => return self.flow(request, (peer.remote, id), title),
            Route::Timeline(key, id) => {
                self.index(key, id).map(|index| self.timeline(request, flow, route, &index))
            }
            Route::Block(key, id, block) => {
                self.index(key, id).and_then(|index| self.block(request, flow, route, index, block))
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
        self.exchange(request, |terms| match self.leases.renew(peer.remote, title, lease, terms) {
            Ok(grant) => Ok(grant),
            Err(error) if error.is::<Refusal>() => {
                Err(refuse(StatusCode::TOO_MANY_REQUESTS, 1, error))
            }
            Err(error) => Err(refuse(StatusCode::SERVICE_UNAVAILABLE, 1, error)),
        })
    }

    fn flow(&self, request: &Request, flow: (IpAddr, LeaseId), title: TitleId) -> Response {
        if request.method() == Method::DELETE {
            self.claims.governor.end(flow);
            return respond(StatusCode::NO_CONTENT, "text/plain", "");
        }
        self.exchange(request, |claim| {
            let lineup = self.lineup.lock();
            let (index, standing) = (lineup.index(title), lineup.wire_rate());
            drop(lineup);
            match index.map(|index| self.claims.answer(flow, &index, &claim, standing)).transpose()
            {
                Ok(verdict) => verdict
                    .transpose()
                    .map_err(|full| refuse(StatusCode::SERVICE_UNAVAILABLE, RETRY_AFTER_S, full)),
                Err(error) => Err(Box::new(unreadable(&error))),
            }
        })
    }

    /// A message and its answer, as JSON, and each in an envelope if there is a secret.
    fn exchange<M: DeserializeOwned, A: Serialize>(
        &self,
        request: &Request,
        answer: impl FnOnce(M) -> Result<Option<A>, Box<Response>>,
    ) -> Response {
        let Ok(body) = self.secrecy.unwrap(request.body()) else {
            return respond_text(StatusCode::FORBIDDEN, "that is not this sender's secret");
        };
        let media_type =
            if self.secrecy.is_secret() { "application/octet-stream" } else { "application/json" };
        match serde_json::from_slice(&body).map(answer) {
            Ok(Ok(Some(answer))) => {
                let json = serde_json::to_vec(&answer).expect("it has only text keys");
                respond(StatusCode::OK, media_type, self.secrecy.wrap(json))
            }
            Ok(Ok(None)) => respond_text(StatusCode::NOT_FOUND, "that is not on the air"),
            Ok(Err(refusal)) => *refusal,
            Err(error) => respond_text(StatusCode::BAD_REQUEST, error),
        }
    }

    fn catalogue(&self, request: &Request, flow: Option<FlowKey>) -> Response {
        let (tag, document) = self.lineup.lock().catalogue();
        let mut response = self.document(request, flow, &tag, document);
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

    fn timeline(
        &self,
        request: &Request,
        flow: Option<FlowKey>,
        route: Route,
        index: &Index,
    ) -> Response {
        let make = || {
            let mut document = index.timeline()?.encode(&self.key, index.id);
            self.secrecy.scramble(route, 0, &mut document);
            Ok(document)
        };
        match self.timelines.share(index.id, make) {
            Ok(document) => self.document(request, flow, "timeline", document),
            Err(error) => unreadable(&error),
        }
    }

    fn document(
        &self,
        request: &Request,
        flow: Option<FlowKey>,
        tag: &str,
        document: Bytes,
    ) -> Response {
        respond_with_range(request, document.len() as u64, tag, |range| {
            const CHUNK: usize = 64 << 10;
            let mut left = document.slice(range.start as usize..range.end as usize);
            let chunks = std::iter::from_fn(move || {
                (!left.is_empty()).then(|| Ok(left.split_to(left.len().min(CHUNK))))
            });
            Ok(self.claims.governor.pace(flow, futures_util::stream::iter(chunks)))
        })
    }

    fn block(
        &self,
        request: &Request,
        flow: Option<FlowKey>,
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
            Ok(self
                .claims
                .governor
                .pace(flow, blocking_stream(move || Ok(records.next()?.map(&scrambled)))))
        }))
    }
}

fn unreadable(error: &io::Error) -> Response {
    respond_text(
        StatusCode::SERVICE_UNAVAILABLE,
        format_args!("the sender cannot read this title: {error}"),
    )
}

fn refuse(status: StatusCode, retry_after_s: u32, why: impl std::fmt::Display) -> Box<Response> {
    let mut refusal = respond_text(status, why);
    refusal.headers_mut().insert(RETRY_AFTER, retry_after_s.into());
    Box::new(refusal)
}

/// The flow that a request says it belongs to, or `None` for an urgent repair.
fn flow_of(request: &Request, peer: Peer) -> Option<FlowKey> {
    let header = |name: &str| request.headers().get(name).and_then(|value| value.to_str().ok());
    let id = header(FLOW_HEADER).and_then(|id| u64::from_str_radix(id, 16).ok());
    (header(URGENT.0) != Some(URGENT.1)).then_some((peer.remote, id.map(LeaseId)))
}
