//! What one run of one sender has announced.

use std::collections::{BTreeMap, HashMap};

use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::net::Interface;
use fuzzycast_common::secrecy::Secrecy;
use fuzzycast_common::subtitles;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::Page;

use super::directory::UNHEARD;
use super::{Offer, Portions, Source, Track};
use crate::unicast::SenderUrl;

#[derive(Debug)]
pub(super) struct Catalogue {
    pub(super) station: Station,
    pub(super) interface: Option<Interface>,
    pub(super) url: Option<SenderUrl>,
    pub(super) secrecy: Secrecy,
    /// When a page last came by any way, and by multicast.
    pub(super) seen: Moment,
    pub(super) heard: Moment,
    pub(super) revision: u32,
    pub(super) page_count: u16,
    /// Pages of an earlier revision stay until they are replaced, so that titles do not flicker.
    pub(super) pages: BTreeMap<u16, (Page, Vec<u8>)>,
}

impl Catalogue {
    pub(super) fn is_whole(&self) -> bool {
        self.pages.values().filter(|(page, _)| page.revision == self.revision).count()
            == usize::from(self.page_count)
    }

    pub(super) fn listings(&self) -> impl Iterator<Item = &Listing> {
        self.pages.values().flat_map(|(page, _)| &page.listings)
    }

    pub(super) fn offer(&self, listing: &Listing) -> Offer {
        Offer {
            station: self.station,
            listing: listing.clone(),
            interface: self.interface.clone(),
            url: self.url.clone(),
            secrecy: self.secrecy.clone(),
            portions: None,
            subtitles: Vec::new(),
        }
    }

    pub(super) fn offers<'a>(
        &'a self,
        wanted: impl Fn(&Listing) -> bool + 'a,
    ) -> impl Iterator<Item = Offer> {
        self.listings().filter(move |listing| wanted(listing)).map(|listing| self.offer(listing))
    }

    /// Those that are `retired`, or those that are not. Each film has its subtitles, and each story
    /// is its first portion, once all its portions have been heard of.
    /// Each listing is looked at twice at most, since a stranger may announce 100,000 stories.
    pub(super) fn titles<'a>(
        &'a self,
        retired: bool,
        wanted: impl Fn(&Listing) -> bool + 'a,
    ) -> impl Iterator<Item = Offer> {
        let mut stories = HashMap::<_, Vec<_>>::new();
        let tracks = Track::gather(self.listings());
        for listing in self.listings().filter(|listing| listing.retired == retired) {
            listing
                .part
                .iter()
                .for_each(|part| stories.entry(part.first).or_default().push(listing));
        }
        self.offers(move |it| it.retired == retired && wanted(it)).filter_map(move |offer| {
            match offer.listing.part.as_ref().map(|part| part.first) {
                None if offer.listing.is_subtitles() => Some(offer),
                None => {
                    let subtitles = tracks.get(subtitles::stem(&offer.listing.name)).cloned();
                    Some(Offer { subtitles: subtitles.unwrap_or_default(), ..offer })
                }
                Some(first) if first == offer.listing.id => {
                    let listings = stories.remove(&first)?.into_iter();
                    let portions = Portions::gather(listings.map(|it| self.offer(it)).collect())?;
                    Some(Offer { portions: Some(portions.into()), ..offer })
                }
                Some(_) => None,
            }
        })
    }

    pub(super) fn touch(&mut self, now: Moment, source: Source<'_>) {
        self.seen = now;
        match source {
            Source::Multicast(interface) => {
                // The sender may have moved, or the interface may have a new address or be a new device.
                let is_same_link =
                    self.interface.as_ref().is_some_and(|it| it.name == interface.name);
                if (is_same_link || self.heard + UNHEARD < now)
                    && self.interface.as_ref() != Some(interface)
                {
                    self.interface = Some(interface.clone());
                }
                self.heard = now;
            }
            // Where a sender has never been heard, the route to it is the only guide.
            Source::Http(_, Some(interface)) if self.heard == Moment::ZERO => {
                self.interface = Some(interface.clone());
            }
            Source::Http(..) => {}
        }
    }
}
