//! Finds titles in the directory, and the best sender of each.

use std::collections::HashMap;
use std::time::Duration;

use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::units::Moment;

use super::sender_catalogue::{ANNOUNCEMENT_TIMEOUT, HeldCatalogue};
use super::{Directory, Offer, Scope};

/// A sender announces at least four pages a second, so this much silence is three lost in a row.
const FAILOVER_SILENCE: Duration = Duration::from_millis(800);

/// Whether a title that is being received is still on offer.
#[derive(Debug, PartialEq)]
pub(crate) enum Availability {
    /// Its sender still lists it, perhaps in a new run or on other groups.
    Offered(Box<Offer>),
    /// Its sender's complete catalogue does not list it.
    Withdrawn,
    /// Its sender is gone, or the sender's catalogue is incomplete here.
    Unknown,
}

impl Directory {
    /// The senders in order of preference: those that are not silent, then the least loaded, then the latest run.
    pub(super) fn ranked(&self) -> Vec<&HeldCatalogue> {
        let latest = self.catalogues.values().map(|it| it.last_contact).max().unwrap_or_default();
        let mut catalogues: Vec<_> =
            self.catalogues.values().filter(|it| !self.is_superseded(&it.station)).collect();
        let is_silent = |it: &HeldCatalogue| it.last_contact + ANNOUNCEMENT_TIMEOUT < latest;
        catalogues.sort_by_key(|it| (is_silent(it), it.station.load, !it.station.run));
        catalogues
    }

    /// Whether a later run has the same key and addresses, which means that this run is over or is a replay.
    fn is_superseded(&self, station: &Station) -> bool {
        let identity = |it: &Station| (it.key, it.address, it.http);
        let is_later = |it: &Station| identity(it) == identity(station) && it.run > station.run;
        station.http.is_some() && self.catalogues.values().any(|it| is_later(&it.station))
    }

    /// Whether the last contact with a sender was an announcement, more than [`FAILOVER_SILENCE`] ago.
    pub(crate) fn has_fallen_silent(&self, now: Moment, station: &Station) -> bool {
        let Some(it) = self.catalogues.get(&(station.key, station.run)) else { return false };
        it.last_announced == it.last_contact && it.last_contact + FAILOVER_SILENCE < now
    }

    /// The best offer of the same title from another sender, for failover.
    pub(crate) fn alternative(
        &self,
        now: Moment,
        current: &Offer,
        is_excluded: impl Fn(&Station) -> bool,
    ) -> Option<Offer> {
        let is_fit = |it: &&HeldCatalogue| {
            it.station.run != current.station.run
                && now < it.last_contact + ANNOUNCEMENT_TIMEOUT
                && !self.has_fallen_silent(now, &it.station)
                && !is_excluded(&it.station)
        };
        let mut offers = self.ranked().into_iter().filter(is_fit).filter_map(|it| it.find(current));
        offers.find(|offer| offer.check_playable().is_ok())
    }

    /// Whether a later run with the offer's key is known, but not yet what that run lists under the offer's name.
    pub(crate) fn may_be_outdated(&self, offer: &Offer) -> bool {
        let mut later = self.runs_of(offer).filter(|it| it.station.run > offer.station.run);
        later.any(|it| !it.has_listed(&offer.listing.name))
    }

    /// The catalogues of all runs that have the key of an offer's sender.
    fn runs_of(&self, offer: &Offer) -> impl Iterator<Item = &HeldCatalogue> {
        self.catalogues.values().filter(|it| it.station.key == offer.station.key)
    }

    /// The offers that `wanted` accepts, ordered by name, each from its best sender. Where runs that share a key
    /// list different titles under one name, the latest run counts, since the others may be replays.
    pub(crate) fn offers(&self, wanted: impl Fn(&Listing) -> bool) -> Vec<Offer> {
        self.offers_in(Scope::ALL, wanted)
    }

    /// Like [`Self::offers`], but reads only the shards in `scope`. `wanted` must reject all listings outside it.
    pub(crate) fn offers_in(&self, scope: Scope, wanted: impl Fn(&Listing) -> bool) -> Vec<Offer> {
        let titles = |it: &HeldCatalogue| it.titles(scope, false, &wanted);
        let mut offers: Vec<_> = self.ranked().into_iter().flat_map(titles).collect();
        let key_and_name = |it: &Offer| (it.station.key, it.listing.name.clone());
        let mut latest = HashMap::new();
        for offer in &offers {
            let run_and_id = (offer.station.run, offer.listing.id);
            let entry = latest.entry(key_and_name(offer)).or_insert(run_and_id);
            *entry = run_and_id.max(*entry);
        }
        offers.retain(|offer| latest[&key_and_name(offer)].1 == offer.listing.id);
        offers.sort_by_cached_key(|offer| {
            (offer.listing.name.clone(), offer.listing.id, offer.check_playable().is_err())
        });
        offers.dedup_by(|a, b| (&a.listing.name, a.listing.id) == (&b.listing.name, b.listing.id));
        offers
    }

    /// The retired titles that `wanted` accepts.
    pub(crate) fn retired(&self, scope: Scope, wanted: impl Fn(&Listing) -> bool) -> Vec<Offer> {
        self.ranked().into_iter().flat_map(|it| it.titles(scope, true, &wanted)).collect()
    }

    /// Whether enough of the catalogue of an offer's sender is here to tell if it still lists the offer's name.
    pub(crate) fn has_listed_name_of(&self, offer: &Offer) -> bool {
        self.runs_of(offer).any(|it| it.has_listed(&offer.listing.name))
    }

    /// Looks up a title that is being received, among the runs with its sender's key. The same address is preferred.
    pub(crate) fn follow(&self, current: &Offer) -> Availability {
        let offers = self.runs_of(current).filter_map(|it| it.find(current));
        let is_final_successor = |it: &HeldCatalogue| {
            let Station { address, run, .. } = it.station;
            address == current.station.address && run >= current.station.run && it.is_final()
        };
        let rank = |it: &Offer| (it.station.address == current.station.address, it.station.run);
        match offers.max_by_key(rank) {
            Some(offer) => Availability::Offered(Box::new(offer)),
            None if self.runs_of(current).any(is_final_successor) => Availability::Withdrawn,
            None => Availability::Unknown,
        }
    }
}
