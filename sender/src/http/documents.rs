//! Serves what viewers fetch: the catalogue, timelines and blocks.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use fuzzycast_common::flow::{DUE_HEADER, FLOW_HEADER, URGENT};
use fuzzycast_common::http::header::{CACHE_CONTROL, ETAG, HeaderValue, IF_NONE_MATCH};
use fuzzycast_common::http::{
    Block, Body, Peer, Request, Response, Route, ShardRoute, StatusCode, blocking_stream, respond,
    respond_text, respond_with_range,
};
use fuzzycast_common::keys::KeyTag;
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::{FrameIndex, TitleId};

use super::records::Records;
use super::{Api, not_on_air, unreadable};
use crate::catalogue::Catalogue;
use crate::flow::Class;
use crate::stats::Counter;
use crate::title::Title;

impl Api {
    /// One of the documents that change with the catalogue.
    pub(super) fn catalogue(
        &self,
        request: &Request,
        peer: Peer,
        document: fn(&Catalogue) -> Bytes,
    ) -> Response {
        let Some(catalogue) = self.lineup.lock().catalogue() else {
            return respond_text(StatusCode::SERVICE_UNAVAILABLE, "the sender is still starting");
        };
        let mut response = self.document(request, peer, &catalogue.tag(), document(&catalogue));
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

    pub(super) fn shards(&self, request: &Request, peer: Peer, route: ShardRoute) -> Response {
        let ShardRoute::Shard(key, digest) = route else {
            return self.catalogue(request, peer, Catalogue::table_document);
        };
        let catalogue = self.lineup.lock().catalogue().filter(|_| self.is_own(key));
        for_good(match catalogue.and_then(|catalogue| catalogue.shard_document(digest)) {
            Some(document) => self.document(request, peer, "shard", document),
            None => respond_text(StatusCode::NOT_FOUND, "the catalogue has changed"),
        })
    }

    /// Something of a title's that caches may keep for good.
    pub(super) fn immutable(
        &self,
        key: KeyTag,
        id: TitleId,
        find: impl FnOnce(Arc<Title>) -> Option<Response>,
    ) -> Response {
        let title = self.lineup.lock().title(id).filter(|_| self.is_own(key));
        for_good(title.and_then(find).unwrap_or_else(not_on_air))
    }

    fn is_own(&self, key: KeyTag) -> bool {
        key == self.encryption.key_tag(&self.key.public())
    }

    pub(super) fn timeline(
        &self,
        request: &Request,
        peer: Peer,
        route: Route,
        title: &Title,
    ) -> Response {
        let listing = &title.listing;
        // This is all that a sender ever learns of a viewer who needs no lease.
        if !listing.pickup.leased {
            let until = self.stats.clock.now() + listing.duration.as_duration();
            title.viewers.note((peer.remote, LeaseId(0)), until);
        }
        let make = || {
            let mut document = title.index.timeline()?.encode(&self.key, listing.id);
            self.encryption.scramble(route, 0, &mut document);
            Ok(document)
        };
        match self.timelines.share(listing.id, make) {
            Ok(document) => self.document(request, peer, "timeline", document),
            Err(error) => unreadable(&error),
        }
    }

    fn document(&self, request: &Request, peer: Peer, tag: &str, document: Bytes) -> Response {
        respond_with_range(request, document.len() as u64, tag, |range| {
            const CHUNK: usize = 64 << 10;
            let mut left = document.slice(range.start as usize..range.end as usize);
            let chunks = std::iter::from_fn(move || {
                (!left.is_empty()).then(|| Ok(left.split_to(left.len().min(CHUNK))))
            });
            let counters = Arc::clone(&self.stats.counters);
            let count =
                move |chunk: &Bytes| counters.add(Counter::UnicastBytes, chunk.len() as u64);
            let chunks = futures_util::stream::iter(chunks).inspect_ok(count);
            Ok(self.claims.rate_controller.pace(self.class_of(request, peer), chunks))
        })
    }

    pub(super) fn block(
        &self,
        request: &Request,
        peer: Peer,
        route: Route,
        title: Arc<Title>,
        block: Block,
    ) -> Option<Response> {
        let (layout, class) = (title.listing.layout, self.class_of(request, peer));
        let frames = Some(block.frames(layout)).filter(|frames| !frames.is_empty())?;
        let size = Block::span(layout, FrameIndex(frames.end.0 - 1)).end;
        Some(respond_with_range(request, size, "block", |left| -> Result<Body, _> {
            title.counters.add(Counter::Repairs, (class == Class::Urgent).into());
            let mut records = Records { title: Arc::clone(&title), first: frames.start, left };
            let encryption = self.encryption.clone();
            let scrambled = move |(offset, mut bytes): (u64, Vec<u8>)| {
                encryption.scramble(route, offset, &mut bytes);
                Bytes::from(bytes)
            };
            // The first bytes are read now, so that a file that cannot be read gets an answer that says so.
            let mut first = records.next().map_err(|error| unreadable(&error))?;
            let chunks = blocking_stream(move || {
                Ok(first.take().map_or_else(|| records.next(), |it| Ok(Some(it)))?.map(&scrambled))
            });
            let count =
                move |chunk: &Bytes| title.counters.add(Counter::UnicastBytes, chunk.len() as u64);
            Ok(self.claims.rate_controller.pace(class, chunks.inspect_ok(count)))
        }))
    }

    /// Where a request says that it belongs in the queue.
    fn class_of(&self, request: &Request, peer: Peer) -> Class {
        let header = |name: &str| request.headers().get(name).and_then(|value| value.to_str().ok());
        let id = header(FLOW_HEADER).and_then(|id| u64::from_str_radix(id, 16).ok());
        let due_in = header(DUE_HEADER).and_then(|it| it.parse().ok()).map(Duration::from_millis);
        match due_in {
            _ if header(URGENT.0) == Some(URGENT.1) => Class::Urgent,
            Some(due_in) if id.is_none() => Class::Due(self.claims.rate_controller.now() + due_in),
            _ => Class::Flow((peer.remote, id.map(LeaseId))),
        }
    }
}

/// Lets caches keep a response for good, unless it is a refusal.
fn for_good(mut response: Response) -> Response {
    let caching = match response.status().is_success() {
        true => "public, max-age=31536000, immutable",
        false => "no-store",
    };
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static(caching));
    response
}
