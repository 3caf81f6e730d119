//! Which version of a title each player began with.
//!
//! A player comes back to one URL for each range, and must not be given parts of two files when the
//! title is replaced meanwhile. A player that begins afresh is to get the new one.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use fuzzycast_common::http::header::{IF_RANGE, RANGE, USER_AGENT};
use fuzzycast_common::http::{Method, Peer, Request};
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::Moment;
use parking_lot::Mutex;

use super::{hosts, players};
use crate::catalogue::{Offer, search};
use crate::receiver::Receiver;

/// Four for each connection that the gateway allows. Past that, the oldest is forgotten.
const MAX_VIEWINGS: usize = 4096;

#[derive(Default)]
pub(super) struct Versions {
    /// Under `play`, the title that was chosen. Its name means nothing else for as long as it is sent.
    pinned: Option<(String, TitleId)>,
    /// By a hash of the player and the name: the version that it was last given, and when.
    viewings: Mutex<HashMap<u64, (TitleId, Moment)>>,
    hasher: RandomState,
}

impl Versions {
    pub(super) fn pinned_to(offer: &Offer) -> Self {
        Self { pinned: Some((offer.listing.name.clone(), offer.listing.id)), ..Self::default() }
    }

    /// The title that a request means by a name or an id.
    pub(super) fn find(
        &self,
        receiver: &Receiver,
        request: &Request,
        peer: Peer,
        name: &str,
    ) -> anyhow::Result<Option<Offer>> {
        let pinned = self.pinned.as_ref().filter(|(pinned, _)| pinned == name);
        let asked = match pinned {
            Some((_, id)) => receiver.version(|listing| listing.id == *id),
            None => tagged_id(request).and_then(|id| {
                receiver.version(|it| it.retired && it.name == name && search::is_exactly(id, it))
            }),
        };
        if asked.is_some() {
            return Ok(asked);
        }
        let key = self.key(request, peer, name);
        let begun = self.viewings.lock().get(&key).map(|(id, _)| *id);
        let begun = || {
            let offer = begun.and_then(|id| receiver.version(|listing| listing.id == id))?;
            receiver.is_receiving(&offer).then_some(offer)
        };
        let offer = match carries_on(request).then(begun).flatten() {
            Some(offer) => Some(offer),
            None => receiver.find_exactly(name)?.or_else(begun),
        };
        let is_read =
            request.method() == Method::GET && request.uri().path().starts_with("/titles/");
        if let Some(offer) = offer.as_ref().filter(|_| is_read) {
            self.note(receiver.now(), key, offer.listing.id);
        }
        Ok(offer)
    }

    /// A player that gives no id is known by its address and its `User-Agent`.
    fn key(&self, request: &Request, peer: Peer, name: &str) -> u64 {
        let client = (peer.remote, hosts::forwarded(request, "x-forwarded-for"));
        let player = (request.headers().get(USER_AGENT), players::id_of(request).map(|id| id.0));
        self.hasher.hash_one((client, player, name))
    }

    fn note(&self, now: Moment, key: u64, id: TitleId) {
        let mut viewings = self.viewings.lock();
        viewings.insert(key, (id, now));
        if viewings.len() > MAX_VIEWINGS
            && let Some((&oldest, _)) = viewings.iter().min_by_key(|(_, (_, at))| *at)
        {
            viewings.remove(&oldest);
        }
    }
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

    #[test]
    fn past_the_limit_the_oldest_viewing_is_forgotten() {
        let versions = Versions::default();
        for key in 0..=MAX_VIEWINGS as u64 {
            versions.note(Moment::from_nanos(key), key, TitleId::default());
        }
        let viewings = versions.viewings.lock();
        assert_eq!((viewings.len(), viewings.contains_key(&0)), (MAX_VIEWINGS, false));
    }
}
