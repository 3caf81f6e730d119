//! The two lists of all titles, `/titles.json` and `/playlist.m3u`.
//!
//! With 50,000 titles, each list is many megabytes, and every open page asks for one every few seconds. So each
//! is built once for a version of the catalogue, and a client that has it already gets a 304.

use bytes::Bytes;
use fuzzycast_common::http::header::{ETAG, HeaderValue, IF_NONE_MATCH};
use fuzzycast_common::http::{Request, Response, StatusCode, respond, respond_text};
use parking_lot::Mutex;
use serde::Serializer;

use super::playlist;
use crate::catalogue::Offer;
use crate::receiver::Receiver;

#[derive(Default)]
pub(super) struct Lists {
    titles: ListCache,
    playlist: ListCache,
}

impl Lists {
    pub(super) fn titles(&self, request: &Request, receiver: &Receiver) -> Response {
        let list = self.titles.get(receiver, "", titles_json);
        answer(request, list, |body| respond(StatusCode::OK, "application/json", body))
    }

    /// `base` is the URL by which the client knows the gateway.
    pub(super) fn playlist(&self, request: &Request, receiver: &Receiver, base: &str) -> Response {
        let list = self.playlist.get(receiver, base, |all| playlist::text(base, all).into());
        answer(request, list, playlist::respond)
    }
}

/// Serialises one title at a time, so that the JSON values of all titles are never in memory together.
fn titles_json(offers: &[Offer]) -> Vec<u8> {
    let mut json = serde_json::Serializer::new(Vec::new());
    json.collect_seq(offers.iter().map(Offer::to_json)).expect("an offer has only text keys");
    json.into_inner()
}

#[derive(Clone)]
struct BuiltList {
    /// The version of the catalogue, and the base URL, that it was built for.
    version: u64,
    base: String,
    body: Bytes,
    /// The `ETag`. It is a hash of the body, since a new version of the catalogue may list the same titles.
    tag: String,
}

/// The last list that was built. The lock is held while the next is built, so that concurrent requests share the work.
#[derive(Default)]
struct ListCache(Mutex<Option<BuiltList>>);

impl ListCache {
    fn get(
        &self,
        receiver: &Receiver,
        base: &str,
        build: impl FnOnce(&[Offer]) -> Vec<u8>,
    ) -> anyhow::Result<BuiltList> {
        let mut cached = self.0.lock();
        // The version is read before the offers, so that a change in between is not missed.
        let version = receiver.catalogue_version();
        if let Some(known) = cached.take().filter(|it| it.version == version && it.base == base) {
            return Ok(cached.insert(known).clone());
        }
        let body = build(&receiver.offers()?);
        let tag = format!("\"{}\"", &blake3::hash(&body).to_hex()[..32]);
        Ok(cached.insert(BuiltList { version, base: base.into(), body: body.into(), tag }).clone())
    }
}

fn answer(
    request: &Request,
    list: anyhow::Result<BuiltList>,
    respond_with: impl FnOnce(Bytes) -> Response,
) -> Response {
    let BuiltList { body, tag, .. } = match list {
        Ok(list) => list,
        Err(error) => return respond_text(StatusCode::SERVICE_UNAVAILABLE, error),
    };
    let is_known = has_tag(request, &tag);
    let mut response = respond_with(if is_known { Bytes::new() } else { body });
    if is_known {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
    }
    response.headers_mut().insert(ETAG, HeaderValue::try_from(tag).expect("a hash is ASCII"));
    response
}

/// Whether `If-None-Match` has `tag`, by weak comparison (RFC 9110, 13.1.2): a compressing proxy makes a tag weak.
fn has_tag(request: &Request, tag: &str) -> bool {
    let lines = request.headers().get_all(IF_NONE_MATCH).iter().filter_map(|it| it.to_str().ok());
    let mut known = lines.flat_map(|line| line.split(',')).map(str::trim);
    known.any(|it| it == "*" || it.trim_start_matches("W/") == tag)
}
