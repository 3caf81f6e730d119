//! Finds titles in the directory, and the best sender of each.

use std::collections::HashMap;
use std::time::Duration;

use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::units::Moment;

use super::directory::UNHEARD;
use super::pages::Catalogue;
use super::{Directory, Offer, Scope};

/// A sender announces four pages a second or more. After this long without one, another is better.
const MISSED: Duration = Duration::from_millis(800);

/// What has become of a title.
#[derive(Debug, PartialEq)]
pub(crate) enum Availability {
    /// It is on the air, perhaps from a new run or on other groups.
    Offered(Box<Offer>),
    /// Its sender is on the air without it.
    Withdrawn,
    /// Its sender is not heard.
    Unknown,
}

impl Directory {
    /// The senders, the best first: those that are still heard, then the least loaded, then the
    /// latest to start.
    pub(super) fn ranked(&self) -> Vec<&Catalogue> {
        let latest = self.catalogues.values().map(|it| it.seen).max().unwrap_or_default();
        let mut catalogues: Vec<_> =
            self.catalogues.values().filter(|it| !self.is_superseded(&it.station)).collect();
        catalogues.sort_by_key(|it| (it.seen + UNHEARD < latest, it.station.load, !it.station.run));
        catalogues
    }

    /// Whether a later run has taken this one's key and addresses, so that it is over or a replay.
    fn is_superseded(&self, station: &Station) -> bool {
        let place = |it: &Station| (it.key, it.address, it.http);
        station.http.is_some()
            && self
                .catalogues
                .values()
                .any(|it| place(&it.station) == place(station) && it.station.run > station.run)
    }

    /// Whether a sender's announcements were heard, and have stopped.
    pub(crate) fn has_fallen_silent(&self, now: Moment, station: &Station) -> bool {
        let catalogue = self.catalogues.get(&(station.key, station.run));
        catalogue.is_some_and(|it| it.heard == it.seen && it.seen + MISSED < now)
    }

    /// The best other sender of a title.
    pub(crate) fn alternative(
        &self,
        now: Moment,
        current: &Offer,
        is_shunned: impl Fn(&Station) -> bool,
    ) -> Option<Offer> {
        let is_fit = |it: &&Catalogue| {
            it.station.run != current.station.run
                && now < it.seen + UNHEARD
                && !self.has_fallen_silent(now, &it.station)
                && !is_shunned(&it.station)
        };
        let mut offers = self.ranked().into_iter().filter(is_fit).filter_map(|it| it.find(current));
        offers.find(|offer| offer.check_playable().is_ok())
    }

    /// Whether a later run of an offer's sender has pages to come, which may outdate it.
    pub(crate) fn may_be_outdated(&self, offer: &Offer) -> bool {
        let Station { key, run, .. } = offer.station;
        self.catalogues.values().any(|it| {
            it.station.key == key && it.station.run > run && !it.has_listed(&offer.listing.name)
        })
    }

    /// The offers that `wanted` accepts, by name. Of the runs that share a key, the latest says what
    /// a name means, since the others may be replays. Of the senders of one title, the best speaks
    /// for it.
    pub(crate) fn offers(&self, wanted: impl Fn(&Listing) -> bool) -> Vec<Offer> {
        self.offers_in(Scope::ALL, wanted)
    }

    /// The same, where `wanted` accepts nothing that is out of scope.
    pub(crate) fn offers_in(&self, scope: Scope, wanted: impl Fn(&Listing) -> bool) -> Vec<Offer> {
        let mut offers: Vec<_> = self
            .ranked()
            .into_iter()
            .flat_map(|catalogue| catalogue.titles(scope, false, &wanted))
            .collect();
        let (name, mut meanings) =
            (|it: &Offer| (it.station.key, it.listing.name.clone()), HashMap::new());
        for offer in &offers {
            let meaning = (offer.station.run, offer.listing.id);
            meanings.entry(name(offer)).and_modify(|it| *it = meaning.max(*it)).or_insert(meaning);
        }
        offers.retain(|offer| meanings[&name(offer)].1 == offer.listing.id);
        offers.sort_by_cached_key(|offer| {
            (offer.listing.name.clone(), offer.listing.id, offer.check_playable().is_err())
        });
        offers.dedup_by(|a, b| (&a.listing.name, a.listing.id) == (&b.listing.name, b.listing.id));
        offers
    }

    /// The retired titles that `wanted` accepts.
    pub(crate) fn retired(&self, scope: Scope, wanted: impl Fn(&Listing) -> bool) -> Vec<Offer> {
        self.ranked()
            .into_iter()
            .flat_map(|catalogue| catalogue.titles(scope, true, &wanted))
            .collect()
    }

    /// Whether enough of the catalogue of an offer's sender is here to say if it still lists that name.
    pub(crate) fn has_listed_name_of(&self, offer: &Offer) -> bool {
        let mut same_key =
            self.catalogues.values().filter(|it| it.station.key == offer.station.key);
        same_key.any(|it| it.has_listed(&offer.listing.name))
    }

    /// What has become of a title that is being received.
    pub(crate) fn follow(&self, current: &Offer) -> Availability {
        let same_key =
            || self.catalogues.values().filter(|it| it.station.key == current.station.key);
        let offers = same_key().filter_map(|it| it.find(current));
        let is_successor = |it: &Catalogue| {
            it.station.address == current.station.address && it.station.run >= current.station.run
        };
        match offers.max_by_key(|offer| {
            (offer.station.address == current.station.address, offer.station.run)
        }) {
            Some(offer) => Availability::Offered(Box::new(offer)),
            None if same_key().any(|it| is_successor(it) && it.is_final()) => {
                Availability::Withdrawn
            }
            None => Availability::Unknown,
        }
    }
}
