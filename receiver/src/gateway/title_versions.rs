//! Finds the title that a request names, and keeps each player on the version that it began with.
//!
//! A player requests the same URL for each range, and must not get parts of two files if the title is replaced
//! meanwhile. A player that starts again from the beginning gets the new version.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::http::header::{IF_RANGE, RANGE, RETRY_AFTER, USER_AGENT};
use fuzzycast_common::http::{Method, Peer, Request, Response, StatusCode, respond_text};
use fuzzycast_common::units::Moment;
use parking_lot::Mutex;

use super::{allowed_hosts, urls};
use crate::catalogue::{Offer, Scope, search};
use crate::receiver::Receiver;

/// The most players' titles that are remembered: four for each connection that the gateway allows.
const MAX_VIEWINGS: usize = 4096;
/// The `Retry-After` for a title that may not be known yet. A catalogue is fetched again every second.
const RETRY_AFTER_S: u32 = 5;

/// Why a request gets no title.
pub(super) enum NoTitle {
    Unknown,
    /// The player began with a version that is neither on offer nor in the store any more.
    Replaced,
    /// There is no sender, or its catalogue is incomplete.
    NotYetKnown(anyhow::Error),
}

impl NoTitle {
    pub(super) fn respond(self) -> Response {
        match self {
            Self::Unknown => {
                respond_text(StatusCode::NOT_FOUND, "no title has that name; see /playlist.m3u")
            }
            Self::Replaced => respond_text(
                StatusCode::GONE,
                "that title has been replaced since this player began it; open it again",
            ),
            Self::NotYetKnown(error) => {
                let mut response = respond_text(StatusCode::SERVICE_UNAVAILABLE, error);
                response.headers_mut().insert(RETRY_AFTER, RETRY_AFTER_S.into());
                response
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Versions {
    /// Under `play`, the title that was chosen. Its name never resolves to another version.
    pinned: Option<Offer>,
    /// By [`Self::key`]: the version that a player was last given, and when. The whole offer is kept, since its
    /// frames may still be in the store after its listing has gone.
    viewings: Mutex<HashMap<u64, (Offer, Moment)>>,
    hasher: RandomState,
}

impl Versions {
    pub(super) fn pinned_to(offer: &Offer) -> Self {
        Self { pinned: Some(offer.clone()), ..Self::default() }
    }

    /// The title that a request means by `name`, which may also be an id. In order: the retired version named by
    /// `If-Range`, the version that the player is in the middle of, the current one, or the one that it last had.
    pub(super) fn find(
        &self,
        receiver: &Receiver,
        request: &Request,
        peer: Peer,
        name: &str,
    ) -> Result<Offer, NoTitle> {
        let pinned = self.pinned.as_ref().filter(|offer| offer.listing.name == name);
        if pinned.is_none()
            && let Some(id) = tagged_id(request)
        {
            let is_tagged =
                |it: &Listing| it.retired && it.name == name && search::is_exactly(id, it);
            if let Some(offer) = receiver.look_up(Scope::name_or_id(name), is_tagged) {
                return Ok(offer);
            }
        }
        let key = self.key(request, peer, name);
        let viewed = || self.viewings.lock().get(&key).map(|(offer, _)| offer.clone());
        let begun = pinned.cloned().or_else(viewed);
        let continued =
            if pinned.is_some() || is_continuation(request) { begun.as_ref() } else { None };
        let is_for_bytes = request.uri().path().starts_with("/titles/");
        let offer = if let Some(offer) = continued.and_then(|it| still_available(receiver, it)) {
            offer
        } else if let Some(current) = receiver.find_exactly(name).map_err(NoTitle::NotYetKnown)? {
            // With `If-Range`, the client is sent the whole new version and knows to start again.
            let would_splice = is_for_bytes
                && !request.headers().contains_key(IF_RANGE)
                && continued.is_some_and(|old| old.listing.id != current.listing.id);
            if would_splice {
                return Err(NoTitle::Replaced);
            }
            current
        } else {
            begun.and_then(|it| still_available(receiver, &it)).ok_or(NoTitle::Unknown)?
        };
        if is_for_bytes && request.method() == Method::GET {
            self.remember(receiver.now(), key, &offer);
        }
        Ok(offer)
    }

    /// A hash of the title's name and of what tells players apart: address, `User-Agent` and player id.
    fn key(&self, request: &Request, peer: Peer, name: &str) -> u64 {
        let client = (peer.remote, allowed_hosts::forwarded(request, "x-forwarded-for"));
        let player = (request.headers().get(USER_AGENT), urls::player_id(request).map(|id| id.0));
        self.hasher.hash_one((client, player, name))
    }

    fn remember(&self, now: Moment, key: u64, offer: &Offer) {
        let offer = Offer { subtitles: Vec::new(), ..offer.clone() };
        let mut viewings = self.viewings.lock();
        viewings.insert(key, (offer, now));
        if viewings.len() > MAX_VIEWINGS
            && let Some((&oldest, _)) = viewings.iter().min_by_key(|(_, (_, at))| *at)
        {
            viewings.remove(&oldest);
        }
    }
}

/// A version as a sender lists it at present, or else as it was last listed, if its frames are still in the store.
fn still_available(receiver: &Receiver, offer: &Offer) -> Option<Offer> {
    let id = offer.listing.id;
    let listed = receiver.look_up(Scope::id(id), |listing| listing.id == id);
    listed.or_else(|| receiver.is_receiving(offer).then(|| offer.clone()))
}

/// The title id in a request's `If-Range`. A story's entity tag begins with the id of the path's first portion.
fn tagged_id(request: &Request) -> Option<&str> {
    request.headers().get(IF_RANGE)?.to_str().ok()?.trim_matches('"').split('-').next()
}

/// Whether a request continues what its player has begun. Every player opens a file at its first byte.
fn is_continuation(request: &Request) -> bool {
    let range = request.headers().get(RANGE).and_then(|range| range.to_str().ok()?.split_once('='));
    range.is_some_and(|(_, range)| !range.trim().starts_with("0-"))
        || urls::player_id(request).is_some()
        || request.uri().path().starts_with("/status/")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::tests::largest_title;

    #[test]
    fn past_the_limit_the_oldest_viewing_is_forgotten() {
        let versions = Versions::default();
        for key in 0..=MAX_VIEWINGS as u64 {
            versions.remember(Moment::from_nanos(key), key, &largest_title(1));
        }
        let viewings = versions.viewings.lock();
        assert_eq!((viewings.len(), viewings.contains_key(&0)), (MAX_VIEWINGS, false));
    }

    #[test]
    fn a_title_that_may_not_be_known_yet_gets_a_retry_after() {
        let response = NoTitle::NotYetKnown(anyhow::anyhow!("not scanned")).respond();
        assert_eq!(response.status(), StatusCode::SERVICE_UNAVAILABLE);
        assert_eq!(response.headers()[RETRY_AFTER], "5");
    }
}
