//! What the senders on the network offer, gathered from their signed pages. It does no I/O.

use std::collections::{BTreeMap, HashMap};
use std::mem::discriminant;
use std::time::Duration;

use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::keys::PublicKey;
use fuzzycast_common::net::Interface;
use fuzzycast_common::secrecy::Secrecy;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{Packet, Page, WireError};

use super::Offer;
use super::pages::Catalogue;
use super::uptime::{Suspension, Uptime};
use crate::unicast::SenderUrl;

/// A sender, and how it is reached.
#[derive(Clone, Debug)]
pub struct Contact {
    /// The sender.
    pub station: Station,
    /// Where it was heard, or for one that was named, the interface that leads to it.
    pub interface: Option<Interface>,
    /// Where to fetch from, if anywhere.
    pub url: Option<SenderUrl>,
}

/// How a page came.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Source<'a> {
    Multicast(&'a Interface),
    /// With the interface that leads to the sender, where multicast may yet work.
    Http(&'a SenderUrl, Option<&'a Interface>),
}

/// What has become of a title.
#[derive(Debug, PartialEq)]
pub(crate) enum Whereabouts {
    /// It is on the air, perhaps from a new run or on other groups.
    Offered(Box<Offer>),
    /// Its sender is on the air without it.
    Withdrawn,
    /// Its sender is not heard.
    Unknown,
}

/// Anyone can announce, so what is remembered has limits. These allow about 200 MB at worst.
const MAX_STATIONS: usize = 256;
const MAX_PAGES: usize = 2 * Page::MAX_COUNT as usize;
/// A sender announces four pages a second or more. After this long without one, another is better,
const MISSED: Duration = Duration::from_millis(800);
/// after this long HTTP is tried,
pub(super) const UNHEARD: Duration = Duration::from_millis(1500);
/// and after this long without either, it is gone.
const GONE: Duration = Duration::from_secs(6);

#[derive(Debug, Default)]
pub(crate) struct Directory {
    /// Whether offers come without a URL.
    no_unicast: bool,
    /// If there are any, no other key is accepted.
    trusted: Vec<PublicKey>,
    secrecy: Secrecy,
    /// Why senders that were heard have been turned away, one of each kind.
    refusals: Vec<WireError>,
    catalogues: HashMap<(PublicKey, u64), Catalogue>,
    /// Why senders that the user named gave no catalogue.
    failures: HashMap<SenderUrl, String>,
    uptime: Uptime,
}

impl Directory {
    pub(crate) fn new(no_unicast: bool, trusted: Vec<PublicKey>, secrecy: Secrecy) -> Self {
        Self { no_unicast, trusted, secrecy, ..Self::default() }
    }

    /// Decrypts and verifies a page, and checks that its sender is one that the user accepts.
    fn open_page(&self, datagram: &[u8]) -> Result<Page, WireError> {
        if Packet::parse(datagram)? != Packet::Announcement {
            return Err(WireError::Foreign);
        }
        let page = Page::decode(&self.secrecy.unwrap(datagram)?)?;
        if self.trusted.is_empty() || self.trusted.contains(&page.station.key) {
            Ok(page)
        } else {
            Err(WireError::Untrusted)
        }
    }

    /// The same, remembering why a sender is turned away.
    pub(crate) fn admit_page(&mut self, datagram: &[u8]) -> Result<Page, WireError> {
        self.open_page(datagram).inspect_err(|error| self.refuse(*error))
    }

    fn refuse(&mut self, error: WireError) {
        let is_stray =
            matches!(error, WireError::Foreign | WireError::Malformed | WireError::Forged);
        if !is_stray
            && !self.refusals.iter().any(|known| discriminant(known) == discriminant(&error))
        {
            if let WireError::Version(_) = error {
                log::warn!("a sender is being ignored: {error}");
            }
            self.refusals.push(error);
        }
    }

    pub(crate) fn refusals(&self) -> &[WireError] {
        &self.refusals
    }

    pub(crate) fn handle_page(
        &mut self,
        now: Moment,
        source: Source<'_>,
        datagram: &[u8],
    ) -> Result<(), WireError> {
        if let Source::Http(url, _) = source {
            self.failures.remove(url);
        }
        // Pages repeat unchanged, and comparing one is far cheaper than verifying it.
        let has_it =
            |known: &&mut Catalogue| known.pages.values().any(|(_, bytes)| bytes == datagram);
        if let Some(catalogue) = self.catalogues.values_mut().find(has_it) {
            catalogue.touch(now, source);
            return Ok(());
        }
        let page = self.admit_page(datagram)?;
        let key = (page.station.key, page.station.run);
        let pages: usize = self.catalogues.values().map(|catalogue| catalogue.pages.len()).sum();
        if (self.catalogues.len() >= MAX_STATIONS || pages >= MAX_PAGES)
            && !self.catalogues.contains_key(&key)
        {
            // Replays of a sender's old runs must not keep its present one out.
            let older =
                self.catalogues.keys().filter(|(other, run)| *other == key.0 && *run < key.1);
            let Some(oldest) = older.min_by_key(|(_, run)| *run).copied() else { return Ok(()) };
            self.catalogues.remove(&oldest);
        }
        let (interface, url) = match source {
            Source::Multicast(interface) => {
                (Some(interface), page.station.http.map(|it| interface.scoped(it).into()))
            }
            Source::Http(url, interface) => (interface, Some(url.clone())),
        };
        let catalogue = self.catalogues.entry(key).or_insert_with(|| Catalogue {
            station: page.station,
            interface: interface.cloned(),
            url: url.filter(|_| !self.no_unicast),
            secrecy: self.secrecy.clone(),
            seen: now,
            heard: Moment::ZERO,
            revision: page.revision,
            page_count: page.count,
            pages: BTreeMap::new(),
        });
        if page.revision >= catalogue.revision
            && (pages < MAX_PAGES || catalogue.pages.contains_key(&page.number))
        {
            catalogue.touch(now, source);
            (catalogue.revision, catalogue.page_count) = (page.revision, page.count);
            catalogue.station.load = page.station.load;
            catalogue.pages.split_off(&page.count);
            catalogue.pages.insert(page.number, (page, datagram.to_vec()));
        }
        Ok(())
    }

    pub(crate) fn handle_failure(&mut self, url: &SenderUrl, why: String) {
        self.failures.insert(url.clone(), why);
    }

    pub(crate) fn failures(&self) -> impl ExactSizeIterator<Item = &str> {
        self.failures.values().map(String::as_str)
    }

    /// Forgets senders that are gone. Returns the receiver's own suspension, if one has just ended.
    pub(crate) fn handle_tick(&mut self, now: Moment) -> Option<Suspension> {
        let suspension = self.uptime.handle_tick(now);
        if let Some(suspension) = suspension {
            for catalogue in self.catalogues.values_mut() {
                suspension.discount(&mut catalogue.seen);
                if catalogue.heard != Moment::ZERO {
                    suspension.discount(&mut catalogue.heard);
                }
            }
        }
        self.catalogues.retain(|_, catalogue| now < catalogue.seen + GONE);
        suspension
    }

    /// How long the receiver has listened.
    pub(crate) fn listened(&self, now: Moment) -> Duration {
        self.uptime.total(now)
    }

    /// The URLs of senders whose announcements have stopped coming, or take long to go round.
    pub(crate) fn unheard(&self, now: Moment) -> Vec<SenderUrl> {
        self.catalogues
            .values()
            .filter(|it| it.heard + UNHEARD < now || !it.is_whole())
            .filter_map(|it| it.url.clone())
            .collect()
    }

    /// By address, and then the latest run first.
    pub(crate) fn contacts(&self) -> Vec<Contact> {
        let contact = |it: &Catalogue| Contact {
            station: it.station,
            interface: it.interface.clone(),
            url: it.url.clone(),
        };
        let mut contacts: Vec<_> = self.catalogues.values().map(contact).collect();
        contacts.sort_by_key(|it| (it.station.address, !it.station.run));
        contacts
    }

    pub(crate) fn senders(&self) -> usize {
        self.catalogues.len()
    }

    /// Whether every page of every sender heard so far is here.
    pub(crate) fn is_whole(&self) -> bool {
        self.catalogues.values().all(Catalogue::is_whole)
    }

    /// The senders, the best first: those that are still heard, then the least loaded, then the
    /// latest to start.
    fn ranked(&self) -> Vec<&Catalogue> {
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
        let mut offers = self
            .ranked()
            .into_iter()
            .filter(is_fit)
            .flat_map(|it| it.offers(|listing| listing.id == current.listing.id));
        offers.find(|offer| offer.is_same_title(current) && offer.check_playable().is_ok())
    }

    /// Whether the user has said which senders to believe, and so expects strangers.
    pub(crate) fn is_guarded(&self) -> bool {
        !self.trusted.is_empty() || self.secrecy.is_secret()
    }

    /// Whether a later run of an offer's sender has pages to come, which may outdate it.
    pub(crate) fn may_be_outdated(&self, offer: &Offer) -> bool {
        let Station { key, run, .. } = offer.station;
        self.catalogues
            .values()
            .any(|it| it.station.key == key && it.station.run > run && !it.is_whole())
    }

    /// The offers that `wanted` accepts, by name. Of the runs that share a key, the latest says what
    /// a name means, since the others may be replays. Of the senders of one title, the best speaks
    /// for it.
    pub(crate) fn offers(&self, wanted: impl Fn(&Listing) -> bool) -> Vec<Offer> {
        let mut offers: Vec<_> = self
            .ranked()
            .into_iter()
            .flat_map(|catalogue| catalogue.titles(false, &wanted))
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
    pub(crate) fn retired(&self, wanted: impl Fn(&Listing) -> bool) -> Vec<Offer> {
        self.ranked().into_iter().flat_map(|catalogue| catalogue.titles(true, &wanted)).collect()
    }

    /// What has become of a title that is being received.
    pub(crate) fn follow(&self, current: &Offer) -> Whereabouts {
        let same_key =
            || self.catalogues.values().filter(|it| it.station.key == current.station.key);
        let offers =
            same_key().flat_map(|it| it.offers(|listing| listing.id == current.listing.id));
        let is_successor = |it: &Catalogue| {
            it.station.address == current.station.address && it.station.run >= current.station.run
        };
        match offers.filter(|offer| offer.is_same_title(current)).max_by_key(|offer| {
            (offer.station.address == current.station.address, offer.station.run)
        }) {
            Some(offer) => Whereabouts::Offered(Box::new(offer)),
            None if same_key().any(|it| is_successor(it) && it.is_whole()) => {
                Whereabouts::Withdrawn
            }
            None => Whereabouts::Unknown,
        }
    }
}
