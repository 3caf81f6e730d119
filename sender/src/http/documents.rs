//! Handles GET and HEAD for what viewers fetch: the catalogue, its shards, timelines and blocks.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use fuzzycast_common::flow::{DUE_HEADER, FLOW_HEADER, URGENT};
use fuzzycast_common::http::header::{CACHE_CONTROL, ETAG, HeaderValue, IF_NONE_MATCH};
use fuzzycast_common::http::{
    Block, Peer, Request, Response, Route, ShardRoute, StatusCode, blocking_stream, respond,
    respond_text, respond_with_range,
};
use fuzzycast_common::keys::KeyTag;
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::{FrameIndex, TitleId};

use super::block_reader::BlockReader;
use super::{Api, BINARY, CHUNK_BYTES, not_on_offer, unreadable};
use crate::catalogue::Catalogue;
use crate::flow::ChunkClass;
use crate::lineup::SenderContext;
use crate::stats::Counter;
use crate::title::Title;

/// One request for a document, and the server that it came to.
pub(super) struct DocumentRequest<'a> {
    pub(super) api: &'a Api,
    pub(super) request: &'a Request,
    pub(super) peer: Peer,
}

impl DocumentRequest<'_> {
    /// Serves a document that changes with the catalogue: its pages, or its table of shards.
    pub(super) fn catalogue(&self, document: fn(&Catalogue) -> Bytes) -> Response {
        let Some(catalogue) = self.api.context.lineup.lock().catalogue.clone() else {
            return respond_text(StatusCode::SERVICE_UNAVAILABLE, "the sender is still starting");
        };
        let mut response = self.serve_bytes(&catalogue.tag(), document(&catalogue));
        if let Some(etag) = self.request.headers().get(IF_NONE_MATCH)
            && response.headers().get(ETAG) == Some(etag)
        {
            response = respond(StatusCode::NOT_MODIFIED, BINARY, "");
            response.headers_mut().insert(ETAG, etag.clone());
        }
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("max-age=1"));
        response
    }

    pub(super) fn shard(&self, route: ShardRoute) -> Response {
        let ShardRoute::Shard(key, digest) = route else {
            return self.catalogue(Catalogue::table_document);
        };
        let catalogue = self.api.context.lineup.lock().catalogue.clone();
        let catalogue = if self.is_own_key(key) { catalogue } else { None };
        cache_forever(match catalogue.and_then(|catalogue| catalogue.shard_document(digest)) {
            Some(document) => self.serve_bytes("shard", document),
            None => respond_text(StatusCode::NOT_FOUND, "the catalogue has changed"),
        })
    }

    /// Looks up the title of an immutable URL, and lets caches keep the response that `serve` makes for it.
    pub(super) fn with_title(
        &self,
        key: KeyTag,
        id: TitleId,
        serve: impl FnOnce(Arc<Title>) -> Response,
    ) -> Response {
        let title = self.api.context.lineup.lock().title(id);
        cache_forever(match title {
            Some(title) if self.is_own_key(key) => serve(title),
            _ => not_on_offer(),
        })
    }

    fn is_own_key(&self, key: KeyTag) -> bool {
        let SenderContext { state, network, .. } = &self.api.context;
        key == network.encryption.key_tag(&state.key().public())
    }

    pub(super) fn timeline(&self, route: Route, title: &Title) -> Response {
        let SenderContext { state, network, stats, .. } = &self.api.context;
        let listing = &title.listing;
        // If the title needs no lease, this request may be the only sign of a viewer. Count it for the whole duration.
        if !title.is_leased() {
            let until = stats.clock.now() + listing.duration.as_duration();
            title.viewers.insert((self.peer.remote, LeaseId(0)), until);
        }
        let make = || {
            let mut document = title.index.timeline()?.encode(state.key(), listing.id);
            network.encryption.apply_resource_cipher(route, 0, &mut document);
            Ok(document)
        };
        match self.api.timelines.share(listing.id, make) {
            Ok(document) => self.serve_bytes("timeline", document),
            Err(error) => unreadable(&error),
        }
    }

    /// Serves a document that is in memory, or the requested range of it, paced by the rate controller.
    fn serve_bytes(&self, etag: &str, document: Bytes) -> Response {
        respond_with_range(self.request, document.len() as u64, etag, |range| {
            let mut left = document.slice(range.start as usize..range.end as usize);
            let chunks = std::iter::from_fn(move || {
                (!left.is_empty()).then(|| Ok(left.split_to(left.len().min(CHUNK_BYTES))))
            });
            let counters = Arc::clone(&self.api.context.stats.counters);
            let chunks = futures_util::stream::iter(chunks)
                .inspect_ok(move |chunk| counters.add(Counter::UnicastBytes, chunk.len() as u64));
            Ok(self.api.rate_controller.pace(self.class(), chunks))
        })
    }

    pub(super) fn block(&self, route: Route, title: Arc<Title>, block: Block) -> Response {
        let class = self.class();
        let Range { start: first_frame, end } = block.frames(title.listing.layout);
        if first_frame == end {
            return not_on_offer();
        }
        let size = Block::span(title.listing.layout, FrameIndex(end.0 - 1)).end;
        respond_with_range(self.request, size, "block", |unread| {
            title.counters.add(Counter::Repairs, (class == ChunkClass::Urgent).into());
            let mut reader = BlockReader { title: Arc::clone(&title), first_frame, unread };
            // Read the first chunk before the status is sent, so that an unreadable file gets an error response.
            let mut first = reader.next_chunk().map_err(|error| unreadable(&error))?;
            let encryption = self.api.context.network.encryption.clone();
            let chunks = blocking_stream(move || {
                let chunk = if first.is_some() { first.take() } else { reader.next_chunk()? };
                let Some((offset, mut bytes)) = chunk else { return Ok(None) };
                encryption.apply_resource_cipher(route, offset, &mut bytes);
                Ok(Some(Bytes::from(bytes)))
            });
            let count = move |bytes| title.counters.add(Counter::UnicastBytes, bytes as u64);
            Ok(self.api.rate_controller.pace(class, chunks.inspect_ok(move |it| count(it.len()))))
        })
    }

    /// The queue that a response's chunks wait in, going by the request's headers.
    fn class(&self) -> ChunkClass {
        let header = |name: &str| self.request.headers().get(name)?.to_str().ok();
        let flow = header(FLOW_HEADER).and_then(|id| u64::from_str_radix(id, 16).ok());
        let due_in = header(DUE_HEADER).and_then(|ms| ms.parse().ok()).map(Duration::from_millis);
        let clock = self.api.context.stats.clock;
        match due_in {
            _ if header(URGENT.0) == Some(URGENT.1) => ChunkClass::Urgent,
            Some(due_in) if flow.is_none() => ChunkClass::Due(clock.now() + due_in),
            _ => ChunkClass::Flow((self.peer.remote, flow.map(LeaseId))),
        }
    }
}

/// Lets caches keep a successful response for a year, and forbids them to keep any other.
fn cache_forever(mut response: Response) -> Response {
    let is_success = response.status().is_success();
    let caching = if is_success { "public, max-age=31536000, immutable" } else { "no-store" };
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static(caching));
    response
}
