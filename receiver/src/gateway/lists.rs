//! The two lists of all titles, `/titles.json` and `/playlist.m3u`.
//!
//! With 50,000 titles each is many megabytes, and every open page asks for one every few seconds. So each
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
    titles: Cache,
    playlist: Cache,
}

impl Lists {
    pub(super) fn titles(&self, request: &Request, receiver: &Receiver) -> Response {
        let document = self.titles.get(receiver, "", to_json);
        answer(request, document, |body| respond(StatusCode::OK, "application/json", body))
    }

    /// `base` is the URL by which the client knows the gateway.
    pub(super) fn playlist(&self, request: &Request, receiver: &Receiver, base: &str) -> Response {
        let document = self.playlist.get(receiver, base, |all| playlist::text(base, all).into());
        answer(request, document, playlist::respond)
    }
}

/// Each title's summary is dropped before the next is made.
fn to_json(offers: &[Offer]) -> Vec<u8> {
    let mut json = serde_json::Serializer::new(Vec::new());
    json.collect_seq(offers.iter().map(Offer::summary)).expect("a summary has only text keys");
    json.into_inner()
}

#[derive(Clone)]
struct Document {
    /// What it was built from.
    version: u64,
    base: String,
    body: Bytes,
    /// A hash of the body, since a new version of the catalogue may list the same titles.
    tag: String,
}

/// The last document that was built. It stays locked while the next is, so that requests that come
/// together share the work.
#[derive(Default)]
struct Cache(Mutex<Option<Document>>);

impl Cache {
    fn get(
        &self,
        receiver: &Receiver,
        base: &str,
        build: impl FnOnce(&[Offer]) -> Vec<u8>,
    ) -> anyhow::Result<Document> {
        let mut cached = self.0.lock();
        // It is read before the offers, so that a change in between is not missed.
        let version = receiver.catalogue_version();
        if let Some(known) = cached.take().filter(|it| it.version == version && it.base == base) {
            return Ok(cached.insert(known).clone());
        }
        let body = build(&receiver.offers()?);
        let tag = format!("\"{}\"", &blake3::hash(&body).to_hex()[..32]);
        Ok(cached.insert(Document { version, base: base.into(), body: body.into(), tag }).clone())
    }
}

fn answer(
    request: &Request,
    document: anyhow::Result<Document>,
    respond_with: impl FnOnce(Bytes) -> Response,
) -> Response {
    let Document { body, tag, .. } = match document {
        Ok(document) => document,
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

/// The weak comparison of RFC 9110, 13.1.2. A proxy that compresses a response makes its tag weak.
fn has_tag(request: &Request, tag: &str) -> bool {
    let lines = request.headers().get_all(IF_NONE_MATCH).iter().filter_map(|it| it.to_str().ok());
    let mut known = lines.flat_map(|line| line.split(',')).map(str::trim);
    known.any(|it| it == "*" || it.trim_start_matches("W/") == tag)
}
