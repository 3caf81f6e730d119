//! What the senders on the network offer, gathered from their signed pages. It does no I/O.

use std::collections::HashMap;
use std::mem::discriminant;
use std::time::Duration;

use fuzzycast_common::catalogue::Station;
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::keys::PublicKey;
use fuzzycast_common::net::Interface;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{Coverage, Packet, Page, WireError};

use super::SenderUrl;
use super::pages::{Catalogue, Gap};
use super::uptime::{Suspension, Uptime};
use super::{ShardUpdate, WantedShards};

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
pub(crate) enum PageSource<'a> {
    Multicast(&'a Interface),
    /// With the interface that leads to the sender, where multicast may yet work.
    Http(&'a SenderUrl, Option<&'a Interface>),
}

/// Anyone can announce, so what is remembered has limits. These allow about 200 MB of pages at worst.
/// Shards come on top of that, and are limited where they are fetched.
const MAX_STATIONS: usize = 256;
const MAX_PAGES: usize = 2 * Page::MAX_COUNT as usize;
/// After this long without an announcement, HTTP is tried,
pub(super) const UNHEARD: Duration = Duration::from_millis(1500);
/// and after this long without either, it is gone.
const GONE: Duration = Duration::from_secs(6);

/// A clone shares the listings, so that a long list can be made from one with no lock held.
#[derive(Clone, Debug, Default)]
pub(crate) struct Directory {
    /// Whether offers come without a URL.
    no_unicast: bool,
    /// If there are any, no other key is accepted.
    trusted: Vec<PublicKey>,
    encryption: Encryption,
    /// Why senders that were heard have been turned away, one of each kind.
    refusals: Vec<WireError>,
    pub(super) catalogues: HashMap<(PublicKey, u64), Catalogue>,
    /// The shards to fetch of each large catalogue.
    wanted: WantedShards,
    /// It rises whenever the offers may have changed.
    version: u64,
    /// Why senders that the user named gave no catalogue.
    failures: HashMap<SenderUrl, String>,
    uptime: Uptime,
}

impl Directory {
    pub(crate) fn new(no_unicast: bool, trusted: Vec<PublicKey>, encryption: Encryption) -> Self {
        Self { no_unicast, trusted, encryption, ..Self::default() }
    }

    /// Decrypts and verifies a page, and checks that its sender is one that the user accepts.
    fn open_page(&self, datagram: &[u8]) -> Result<(Page, Coverage), WireError> {
        if Packet::parse(datagram)? != Packet::Announcement {
            return Err(WireError::Foreign);
        }
        let (page, coverage) = Page::decode_with_coverage(&self.encryption.unwrap(datagram)?)?;
        if self.trusted.is_empty() || self.trusted.contains(&page.station.key) {
            Ok((page, coverage))
        } else {
            Err(WireError::Untrusted)
        }
    }

    /// The same, remembering why a sender is turned away.
    pub(crate) fn admit_page(&mut self, datagram: &[u8]) -> Result<(Page, Coverage), WireError> {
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
        source: PageSource<'_>,
        datagram: &[u8],
    ) -> Result<(), WireError> {
        if let PageSource::Http(url, _) = source {
            self.failures.remove(url);
        }
        // Pages repeat unchanged, and looking one up is far cheaper than verifying it.
        if let Some(catalogue) = self.catalogues.values_mut().find(|it| it.has_datagram(datagram)) {
            catalogue.touch(now, source);
            return Ok(());
        }
        // Senders tell each other things on the same group.
        if Packet::parse(datagram) == Ok(Packet::Unknown) {
            return Ok(());
        }
        let (page, coverage) = self.admit_page(datagram)?;
        let has_room = self.pages_held() < MAX_PAGES;
        if let Some(catalogue) = self.catalogue_of(now, source, &page)
            && catalogue.handle_head(now, source, &page, coverage)
            && catalogue.keep_page(page, datagram, has_room)
        {
            self.version += 1;
        }
        Ok(())
    }

    /// The table that came with `page`, or one of its shards, has come from `url`. A fetch of all the shards
    /// may take longer than a sender may be silent.
    pub(crate) fn handle_fetch_progress(&mut self, now: Moment, url: &SenderUrl, page: &Page) {
        if let Some(catalogue) = self.catalogue_of(now, PageSource::Http(url, None), page) {
            catalogue.seen = now;
        }
    }

    /// Gives up the shards that came from `url`, to make room for their replacements.
    pub(crate) fn forget_shards(&mut self, url: &SenderUrl) {
        self.at(url).for_each(Catalogue::forget_shards);
        self.version += 1;
    }

    /// Shards have been fetched from `url`, to which `interface` leads.
    pub(crate) fn handle_shards(
        &mut self,
        now: Moment,
        url: &SenderUrl,
        interface: Option<&Interface>,
        update: ShardUpdate,
    ) {
        let (source, station) = (PageSource::Http(url, interface), update.page.station);
        self.failures.remove(url);
        // A URL serves one run of one sender. The shards of any other would only take up room.
        let is_other = |it: &Station| (it.key, it.run) != (station.key, station.run);
        for other in self.at(url).filter(|it| is_other(&it.station)) {
            other.forget_shards();
        }
        let Some(catalogue) = self.catalogue_of(now, source, &update.page) else { return };
        catalogue.touch(now, source);
        catalogue.handle_head(now, source, &update.page, update.coverage);
        if catalogue.keep_shards(now, update) {
            self.version += 1;
        }
    }

    fn at(&mut self, url: &SenderUrl) -> impl Iterator<Item = &mut Catalogue> {
        self.catalogues.values_mut().filter(move |it| it.url.as_ref() == Some(url))
    }

    fn pages_held(&self) -> usize {
        self.catalogues.values().map(Catalogue::pages_held).sum()
    }

    /// The catalogue that a page belongs to, which is begun if there is room.
    fn catalogue_of(
        &mut self,
        now: Moment,
        source: PageSource<'_>,
        page: &Page,
    ) -> Option<&mut Catalogue> {
        let key = (page.station.key, page.station.run);
        if !self.catalogues.contains_key(&key) {
            if self.catalogues.len() >= MAX_STATIONS || self.pages_held() >= MAX_PAGES {
                // Replays of a sender's old runs must not keep its present one out.
                let older =
                    self.catalogues.keys().filter(|(other, run)| *other == key.0 && *run < key.1);
                let oldest = *older.min_by_key(|(_, run)| *run)?;
                self.catalogues.remove(&oldest);
            }
            let (interface, url) = match source {
                PageSource::Multicast(interface) => {
                    let http = page.station.http.filter(|_| !self.no_unicast);
                    (Some(interface), http.map(|it| interface.scoped(it).into()))
                }
                PageSource::Http(url, interface) => (interface, Some(url.clone())),
            };
            let (interface, encryption) = (interface.cloned(), self.encryption.clone());
            let catalogue = Catalogue::new(now, page, interface, url, !self.no_unicast, encryption);
            self.catalogues.insert(key, catalogue);
            self.version += 1;
        }
        self.catalogues.get_mut(&key)
    }

    /// A catalogue could not be fetched. The cause is given if the user named its sender.
    pub(crate) fn handle_failure(&mut self, url: &SenderUrl, why: Option<String>) {
        self.failures.extend(why.map(|why| (url.clone(), why)));
        for catalogue in self.at(url) {
            catalogue.is_unreachable = true;
        }
    }

    /// If every sender's titles need its HTTP, has each tried until it answers. Returns their URLs if the last
    /// try at each has failed, so that nothing can be played.
    pub(crate) fn probe_http(&mut self) -> Option<Vec<SenderUrl>> {
        if !self.catalogues.values().all(Catalogue::depends_on_url) {
            return None;
        }
        for catalogue in self.catalogues.values_mut() {
            catalogue.needs_probe = true;
        }
        self.catalogues.values().map(|it| it.url.clone().filter(|_| it.is_unreachable)).collect()
    }

    /// From now on, these shards are fetched too.
    pub(crate) fn want(&mut self, more: WantedShards) {
        self.wanted = self.wanted.with(more);
    }

    pub(crate) fn wanted(&self) -> WantedShards {
        self.wanted
    }

    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    pub(crate) fn encryption(&self) -> &Encryption {
        &self.encryption
    }

    /// Whether the user has said which senders to believe, and so expects strangers.
    pub(crate) fn is_guarded(&self) -> bool {
        !self.trusted.is_empty() || self.encryption.is_secret()
    }

    /// How many pages the latest catalogue at a URL has, if one is known.
    pub(crate) fn page_count(&self, url: &SenderUrl) -> Option<u16> {
        let there = self.catalogues.values().filter(|it| it.url.as_ref() == Some(url));
        there.max_by_key(|it| it.station.run).map(|it| it.page_count)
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
        let count = self.catalogues.len();
        self.catalogues.retain(|_, catalogue| now < catalogue.seen + GONE);
        self.version += (count - self.catalogues.len()) as u64;
        for catalogue in self.catalogues.values_mut().filter(|it| it.has_stale_shards(now)) {
            catalogue.forget_shards();
            self.version += 1;
        }
        suspension
    }

    /// How long the receiver has listened.
    pub(crate) fn listened(&self, now: Moment) -> Duration {
        self.uptime.total(now)
    }

    /// The URLs of senders whose announcements have stopped coming or take long to go round, and of those
    /// that are being probed.
    pub(crate) fn unheard(&self, now: Moment) -> Vec<SenderUrl> {
        self.catalogues
            .values()
            .filter(|it| it.heard + UNHEARD < now || it.needs_probe || !it.is_current(self.wanted))
            .filter_map(|it| it.url.clone())
            .collect()
    }

    /// By address, and then the latest run first.
    pub(crate) fn contacts(&self) -> Vec<Contact> {
        let contact = |it: &Catalogue| Contact {
            station: it.station,
            interface: it.interface.clone(),
            url: it.unicast_url(),
        };
        let mut contacts: Vec<_> = self.catalogues.values().map(contact).collect();
        contacts.sort_by_key(|it| (it.station.address, !it.station.run));
        contacts
    }

    pub(crate) fn senders(&self) -> usize {
        self.catalogues.len()
    }

    /// What the catalogue of each sender lacks of these shards, for those that lack anything.
    pub(crate) fn gaps(&self, wanted: WantedShards) -> impl Iterator<Item = Gap> {
        self.ranked().into_iter().filter_map(move |catalogue| catalogue.gap(wanted))
    }
}
