//! What the senders on the network offer, gathered from their announcements. It does no I/O.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::keys::PublicKey;
use fuzzycast_common::net::Interface;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{Page, WireError};

/// A title, with who sends it and where that was heard.
#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    /// The sender.
    pub station: Station,
    /// The title.
    pub listing: Listing,
    /// Where to join its groups.
    pub interface: Interface,
}

impl Offer {
    /// Whether frames received under one offer serve the other.
    pub(crate) fn is_same_title(&self, other: &Self) -> bool {
        let identity = |offer: &Self| (offer.station.key, offer.listing.id, offer.listing.layout);
        identity(self) == identity(other)
    }

    /// As `list --json` shows it.
    pub(crate) fn summary(&self) -> serde_json::Value {
        let Self { listing, station, .. } = self;
        serde_json::json!({
            "name": listing.name,
            "id": listing.id.to_string(),
            "size_bytes": listing.layout.size(),
            "duration_s": listing.duration.as_secs_f64(),
            "scheme": listing.scheme.to_string(),
            "wait_s": listing.wait.as_secs_f64(),
            "key": station.key.to_string(),
            "media_type": listing.media_type,
        })
    }
}

/// Anyone can announce, so what is remembered has limits. These allow about 50 MB.
const MAX_STATIONS: usize = 256;
const MAX_PAGES: usize = 2 * Page::MAX_COUNT as usize;
/// A sender that has announced nothing for this long is gone. It sends four pages a second or more.
const SILENCE: Duration = Duration::from_secs(5);

#[derive(Debug)]
struct Catalogue {
    station: Station,
    interface: Interface,
    heard: Moment,
    revision: u32,
    page_count: u16,
    /// Pages of an earlier revision stay until they are replaced, so that titles do not flicker.
    pages: BTreeMap<u16, (Page, Vec<u8>)>,
}

impl Catalogue {
    fn is_whole(&self) -> bool {
        self.pages.values().filter(|(page, _)| page.revision == self.revision).count()
            == usize::from(self.page_count)
    }

    fn listings(&self) -> impl Iterator<Item = &Listing> {
        self.pages.values().flat_map(|(page, _)| &page.listings)
    }

    fn offer(&self, listing: &Listing) -> Offer {
        Offer { station: self.station, listing: listing.clone(), interface: self.interface.clone() }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Directory {
    catalogues: HashMap<(PublicKey, u64), Catalogue>,
}

impl Directory {
    pub(crate) fn handle_announcement(
        &mut self,
        now: Moment,
        interface: &Interface,
        datagram: &[u8],
    ) -> Result<(), WireError> {
        // Pages repeat unchanged, and comparing one is far cheaper than verifying it.
        let has_it =
            |known: &&mut Catalogue| known.pages.values().any(|(_, bytes)| bytes[..] == *datagram);
        if let Some(catalogue) = self.catalogues.values_mut().find(has_it) {
            catalogue.heard = now;
            return Ok(());
        }
        let page = Page::decode(datagram)?;
        let key = (page.station.key, page.station.run);
        let pages: usize = self.catalogues.values().map(|catalogue| catalogue.pages.len()).sum();
        if self.catalogues.len() >= MAX_STATIONS && !self.catalogues.contains_key(&key) {
            return Ok(());
        }
        let catalogue = self.catalogues.entry(key).or_insert_with(|| Catalogue {
            station: page.station,
            interface: interface.clone(),
            heard: now,
            revision: page.revision,
            page_count: page.count,
            pages: BTreeMap::new(),
        });
        if page.revision >= catalogue.revision
            && (pages < MAX_PAGES || catalogue.pages.contains_key(&page.number))
        {
            (catalogue.heard, catalogue.revision, catalogue.page_count) =
                (now, page.revision, page.count);
            catalogue.pages.split_off(&page.count);
            catalogue.pages.insert(page.number, (page, datagram.to_vec()));
        }
        Ok(())
    }

    /// Forgets senders that have fallen silent.
    pub(crate) fn expire(&mut self, now: Moment) {
        self.catalogues.retain(|_, catalogue| now < catalogue.heard + SILENCE);
    }

    pub(crate) fn has_senders(&self) -> bool {
        !self.catalogues.is_empty()
    }

    /// Whether every page of every sender heard so far is here.
    pub(crate) fn is_whole(&self) -> bool {
        self.catalogues.values().all(Catalogue::is_whole)
    }

    /// The offers that `wanted` accepts, by name. Of the senders of one title, the latest to start
    /// speaks for it.
    pub(crate) fn offers(&self, wanted: impl Fn(&Listing) -> bool) -> Vec<Offer> {
        let mut offers: Vec<_> = self
            .catalogues
            .values()
            .flat_map(|catalogue| {
                catalogue.listings().filter(|it| wanted(it)).map(|it| catalogue.offer(it))
            })
            .collect();
        offers.sort_by_cached_key(|offer| {
            (offer.listing.name.clone(), offer.listing.id, !offer.station.run)
        });
        offers.dedup_by(|a, b| (&a.listing.name, a.listing.id) == (&b.listing.name, b.listing.id));
        offers
    }

    /// What has become of a title that is being received.
    pub(crate) fn follow(&self, current: &Offer) -> Whereabouts {
        let id: TitleId = current.listing.id;
        let same_sender =
            || self.catalogues.values().filter(|it| it.station.key == current.station.key);
        let offer = |catalogue: &Catalogue| {
            let same = |it: &&Listing| it.id == id && it.layout == current.listing.layout;
            catalogue.listings().find(same).map(|listing| catalogue.offer(listing))
        };
        match same_sender().filter_map(offer).max_by_key(|offer| offer.station.run) {
            Some(offer) => Whereabouts::Offered(Box::new(offer)),
            None if same_sender().any(|it| {
                it.station.address == current.station.address
                    && it.station.run >= current.station.run
                    && it.is_whole()
            }) =>
            {
                Whereabouts::Withdrawn
            }
            None => Whereabouts::Unknown,
        }
    }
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
