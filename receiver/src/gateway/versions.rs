//! Which version of a title each player began with.
//!
//! A player comes back to one URL for each range, and must not be given parts of two files when the
//! title is replaced meanwhile. A player that begins afresh is to get the new one.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use fuzzycast_common::http::header::{IF_RANGE, RANGE, RETRY_AFTER, USER_AGENT};
use fuzzycast_common::http::{Method, Peer, Request, Response, StatusCode, respond_text};
use fuzzycast_common::units::Moment;
use parking_lot::Mutex;

use super::{hosts, players};
use crate::catalogue::{Offer, Scope, search};
use crate::receiver::Receiver;

/// Four for each connection that the gateway allows. Past that, the oldest is forgotten.
const MAX_VIEWINGS: usize = 4096;
/// When to ask again for a title that may yet be heard of. A catalogue is fetched again every second.
const RETRY_AFTER_S: u32 = 5;

/// Why a request gets no title.
pub(super) enum Miss {
    Unknown,
    /// Its player began with a version that is neither sent nor held any more.
    Replaced,
    /// There is no sender, or its catalogue is not whole.
    NotYetKnown(anyhow::Error),
}

impl Miss {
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
    /// Under `play`, the title that was chosen. Its name means no other version.
    pinned: Option<Offer>,
    /// By a hash of the player and the name: the version that it was last given, and when. The whole offer is
    /// kept, since its frames may outlast its listing.
    viewings: Mutex<HashMap<u64, (Offer, Moment)>>,
    hasher: RandomState,
}

impl Versions {
    pub(super) fn pinned_to(offer: &Offer) -> Self {
        Self { pinned: Some(offer.clone()), ..Self::default() }
    }

    /// The title that a request means by a name or an id.
    pub(super) fn find(
        &self,
        receiver: &Receiver,
        request: &Request,
        peer: Peer,
        name: &str,
    ) -> Result<Offer, Miss> {
        let pinned = self.pinned.as_ref().filter(|offer| offer.listing.name == name);
        let tagged = tagged_id(request).filter(|_| pinned.is_none()).and_then(|id| {
            receiver.version(Scope::name_or_id(name), |it| {
                it.retired && it.name == name && search::is_exactly(id, it)
            })
        });
        if let Some(offer) = tagged {
            return Ok(offer);
        }
        let key = self.key(request, peer, name);
        let viewed = || self.viewings.lock().get(&key).map(|(offer, _)| offer.clone());
        let begun = pinned.cloned().or_else(viewed);
        let continued = begun.as_ref().filter(|_| pinned.is_some() || carries_on(request));
        let is_for_bytes = request.uri().path().starts_with("/titles/");
        let offer = if let Some(offer) = continued.and_then(|it| still_available(receiver, it)) {
            offer
        } else if let Some(current) = receiver.find_exactly(name).map_err(Miss::NotYetKnown)? {
            // With `If-Range`, the client is sent the whole new version and knows to start again.
            let would_splice = is_for_bytes
                && !request.headers().contains_key(IF_RANGE)
                && continued.is_some_and(|old| old.listing.id != current.listing.id);
            if would_splice {
                return Err(Miss::Replaced);
            }
            current
        } else {
            begun.and_then(|it| still_available(receiver, &it)).ok_or(Miss::Unknown)?
        };
        if is_for_bytes && request.method() == Method::GET {
            self.note(receiver.now(), key, &offer);
        }
        Ok(offer)
    }

    /// A player that gives no id is known by its address and its `User-Agent`.
    fn key(&self, request: &Request, peer: Peer, name: &str) -> u64 {
        let client = (peer.remote, hosts::forwarded(request, "x-forwarded-for"));
        let player = (request.headers().get(USER_AGENT), players::id_of(request).map(|id| id.0));
        self.hasher.hash_one((client, player, name))
    }

    fn note(&self, now: Moment, key: u64, offer: &Offer) {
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

/// A version as a sender lists it now, or else as it was last listed, if its frames are still kept.
fn still_available(receiver: &Receiver, offer: &Offer) -> Option<Offer> {
    let id = offer.listing.id;
    let listed = receiver.version(Scope::id(id), |listing| listing.id == id);
    listed.or_else(|| receiver.is_receiving(offer).then(|| offer.clone()))
}

/// The id in the entity tag that a request makes its range depend on. A story's has its first portion's first.
fn tagged_id(request: &Request) -> Option<&str> {
    request.headers().get(IF_RANGE)?.to_str().ok()?.trim_matches('"').split('-').next()
}

/// Whether a request goes on with what its player has begun. Every player opens a file at its first byte.
fn carries_on(request: &Request) -> bool {
    let range = request.headers().get(RANGE).and_then(|range| range.to_str().ok()?.split_once('='));
    range.is_some_and(|(_, range)| !range.trim().starts_with("0-"))
        || players::id_of(request).is_some()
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
            versions.note(Moment::from_nanos(key), key, &largest_title(1));
        }
        let viewings = versions.viewings.lock();
        assert_eq!((viewings.len(), viewings.contains_key(&0)), (MAX_VIEWINGS, false));
    }

    #[test]
    fn a_title_that_may_yet_be_heard_of_is_to_be_asked_for_again() {
        let response = Miss::NotYetKnown(anyhow::anyhow!("not scanned")).respond();
        assert_eq!(response.status(), StatusCode::SERVICE_UNAVAILABLE);
        assert_eq!(response.headers()[RETRY_AFTER], "5");
    }
}
