//! The catalogues of all known senders, built from their signed pages and shards. `lookup.rs` has the queries.

use std::collections::HashMap;
use std::mem::discriminant;
use std::time::Duration;

use fuzzycast_common::catalogue::Station;
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::keys::PublicKey;
use fuzzycast_common::net::Interface;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{Coverage, Packet, Page, WireError};

use super::sender_catalogue::{ANNOUNCEMENT_TIMEOUT, Gap, HeldCatalogue, PageSource};
use super::suspension::{Suspension, Uptime};
use super::{SenderUrl, ShardUpdate, WantedShards};

/// A sender, and how it is reached.
#[derive(Clone, Debug)]
pub struct Contact {
    /// The sender.
    pub station: Station,
    /// The interface on which its announcements arrive or, if none do, the one with the route to it.
    pub interface: Option<Interface>,
    /// Where to fetch titles from. `None` if unicast is off at either end.
    pub url: Option<SenderUrl>,
}

/// Any host can announce, so the numbers of senders and of pages are limited, to about 200 MB at worst.
/// Shards have their own limit, in `unicast/shards`.
const MAX_STATIONS: usize = 256;
const MAX_PAGES: usize = 2 * Page::MAX_COUNT as usize;
/// A sender is forgotten after this long with neither an announcement nor an HTTP answer.
const SENDER_TIMEOUT: Duration = Duration::from_secs(6);

/// Every known sender's catalogue. Cloning is cheap, since clones share the listings.
#[derive(Clone, Debug, Default)]
pub(crate) struct Directory {
    /// Under `--no-unicast`, offers get no URL.
    no_unicast: bool,
    /// The keys given with `--trust`. If there are none, any key is accepted.
    trusted: Vec<PublicKey>,
    encryption: Encryption,
    /// Why senders' pages have been rejected: the first error of each kind.
    refusals: Vec<WireError>,
    /// By the sender's key and run number.
    pub(super) catalogues: HashMap<(PublicKey, u64), HeldCatalogue>,
    /// The shards to fetch of each large catalogue.
    wanted: WantedShards,
    /// Incremented whenever the offers may have changed.
    version: u64,
    /// The last fetch error of each `--sender` URL, until a fetch from it succeeds.
    failures: HashMap<SenderUrl, String>,
    uptime: Uptime,
}

impl Directory {
    pub(crate) fn new(no_unicast: bool, trusted: Vec<PublicKey>, encryption: Encryption) -> Self {
        Self { no_unicast, trusted, encryption, ..Self::default() }
    }

    /// Decrypts and verifies a page, and checks that its sender is one that the user accepts.
    fn decode_page(&self, datagram: &[u8]) -> Result<(Page, Coverage), WireError> {
        if Packet::parse(datagram)? != Packet::Announcement {
            return Err(WireError::Foreign);
        }
        let (page, coverage) =
            Page::decode_with_coverage(&self.encryption.decrypt_message(datagram)?)?;
        if self.trusted.is_empty() || self.trusted.contains(&page.station.key) {
            Ok((page, coverage))
        } else {
            Err(WireError::Untrusted)
        }
    }

    /// Calls [`Self::decode_page`], and records a rejection for [`Self::refusals`].
    pub(crate) fn verify_page(&mut self, datagram: &[u8]) -> Result<(Page, Coverage), WireError> {
        self.decode_page(datagram).inspect_err(|error| self.note_refusal(*error))
    }

    fn note_refusal(&mut self, error: WireError) {
        let is_noise =
            matches!(error, WireError::Foreign | WireError::Malformed | WireError::Forged);
        let is_known = self.refusals.iter().any(|it| discriminant(it) == discriminant(&error));
        if !is_noise && !is_known {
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
        let has_it = |it: &&mut HeldCatalogue| it.datagrams.contains(datagram);
        if let Some(catalogue) = self.catalogues.values_mut().find(has_it) {
            catalogue.note_contact(now, source);
            return Ok(());
        }
        // Senders also use the announcement group for notices to each other, which are not errors.
        if Packet::parse(datagram) == Ok(Packet::Unknown) {
            return Ok(());
        }
        let (page, coverage) = self.verify_page(datagram)?;
        let has_room = self.pages_held() < MAX_PAGES;
        if let Some(catalogue) = self.catalogue_of(now, source, &page)
            && catalogue.handle_header(now, &page, coverage)
        {
            catalogue.note_contact(now, source);
            if catalogue.keep_page(page, datagram, has_room) {
                self.version += 1;
            }
        }
        Ok(())
    }

    /// Keeps the sender of `page` from timing out while its shards are fetched, which may take longer than
    /// [`SENDER_TIMEOUT`]. Call it after the table and after each shard.
    pub(crate) fn handle_fetch_progress(&mut self, now: Moment, url: &SenderUrl, page: &Page) {
        if let Some(catalogue) = self.catalogue_of(now, PageSource::Http(url, None), page) {
            catalogue.last_contact = now;
        }
    }

    /// Drops the shards that came from `url`, to make room for their replacements.
    pub(crate) fn forget_shards(&mut self, url: &SenderUrl) {
        for catalogue in self.catalogues_at(url) {
            catalogue.shards = None;
        }
        self.version += 1;
    }

    /// Takes in the shards fetched from `url`. `interface` is the one with the route to their sender.
    pub(crate) fn handle_shards(
        &mut self,
        now: Moment,
        url: &SenderUrl,
        interface: Option<&Interface>,
        update: ShardUpdate,
    ) {
        let source = PageSource::Http(url, interface);
        let station = update.page.station;
        self.failures.remove(url);
        // A URL serves one run of one sender, so the shards of any other run at this URL are obsolete.
        let is_other = |it: &Station| (it.key, it.run) != (station.key, station.run);
        for other in self.catalogues_at(url).filter(|it| is_other(&it.station)) {
            other.shards = None;
        }
        let Some(catalogue) = self.catalogue_of(now, source, &update.page) else { return };
        catalogue.note_contact(now, source);
        catalogue.handle_header(now, &update.page, update.coverage);
        if catalogue.keep_shards(now, update) {
            self.version += 1;
        }
    }

    fn catalogues_at(&mut self, url: &SenderUrl) -> impl Iterator<Item = &mut HeldCatalogue> {
        self.catalogues.values_mut().filter(move |it| it.url.as_ref() == Some(url))
    }

    fn pages_held(&self) -> usize {
        self.catalogues.values().map(|it| it.pages.len()).sum()
    }

    /// The catalogue that `page` belongs to, created if it is new. `None` if the limits leave no room for it.
    fn catalogue_of(
        &mut self,
        now: Moment,
        source: PageSource<'_>,
        page: &Page,
    ) -> Option<&mut HeldCatalogue> {
        let key = (page.station.key, page.station.run);
        if !self.catalogues.contains_key(&key) {
            if self.catalogues.len() >= MAX_STATIONS || self.pages_held() >= MAX_PAGES {
                // Evict the sender's oldest run, so that replays of old runs cannot keep the current one out.
                let older =
                    self.catalogues.keys().filter(|(other, run)| *other == key.0 && *run < key.1);
                let oldest = *older.min_by_key(|(_, run)| *run)?;
                self.catalogues.remove(&oldest);
            }
            let encryption = self.encryption.clone();
            let catalogue = HeldCatalogue::new(now, page, source, !self.no_unicast, encryption);
            self.catalogues.insert(key, catalogue);
            self.version += 1;
        }
        self.catalogues.get_mut(&key)
    }

    /// Records that the catalogue at `url` could not be fetched. `why` is given only for a `--sender` URL.
    pub(crate) fn handle_failure(&mut self, url: &SenderUrl, why: Option<String>) {
        self.failures.extend(why.map(|why| (url.clone(), why)));
        for catalogue in self.catalogues_at(url) {
            catalogue.is_unreachable = true;
        }
    }

    /// For the health check. If every title needs its sender's HTTP, marks each sender to be polled until it answers.
    /// Returns the senders' URLs if the last fetch from every one of them has failed as well, and otherwise `None`.
    pub(crate) fn probe_http(&mut self) -> Option<Vec<SenderUrl>> {
        if !self.catalogues.values().all(HeldCatalogue::depends_on_url) {
            return None;
        }
        for catalogue in self.catalogues.values_mut() {
            catalogue.needs_probe = true;
        }
        self.catalogues.values().map(|it| it.url.clone().filter(|_| it.is_unreachable)).collect()
    }

    /// Adds to the shards that are fetched and kept up to date.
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

    /// Whether `--trust` or `--secret` was given, which suggests that the network has untrusted hosts.
    pub(crate) fn restricts_senders(&self) -> bool {
        !self.trusted.is_empty() || self.encryption.is_secret()
    }

    /// The page count of the latest run's catalogue at `url`, if one is known.
    pub(crate) fn page_count(&self, url: &SenderUrl) -> Option<u16> {
        let there = self.catalogues.values().filter(|it| it.url.as_ref() == Some(url));
        there.max_by_key(|it| it.station.run).map(|it| it.page_count)
    }

    pub(crate) fn failures(&self) -> impl ExactSizeIterator<Item = &str> {
        self.failures.values().map(String::as_str)
    }

    /// Forgets senders that have timed out, and stale shards. Returns the suspension that has just ended, if any.
    pub(crate) fn handle_tick(&mut self, now: Moment) -> Option<Suspension> {
        let suspension = self.uptime.handle_tick(now);
        if let Some(suspension) = suspension {
            for catalogue in self.catalogues.values_mut() {
                suspension.discount(&mut catalogue.last_contact);
                if catalogue.last_announced != Moment::ZERO {
                    suspension.discount(&mut catalogue.last_announced);
                }
            }
        }
        let count = self.catalogues.len();
        self.catalogues.retain(|_, catalogue| now < catalogue.last_contact + SENDER_TIMEOUT);
        self.version += (count - self.catalogues.len()) as u64;
        for catalogue in self.catalogues.values_mut().filter(|it| it.has_stale_shards(now)) {
            catalogue.shards = None;
            self.version += 1;
        }
        suspension
    }

    /// How long the receiver has been running, not counting suspensions.
    pub(crate) fn listened(&self, now: Moment) -> Duration {
        self.uptime.total(now)
    }

    /// The URLs of the senders whose announcements have stopped, who are being probed, or whose catalogues are
    /// incomplete or out of date here.
    pub(crate) fn urls_to_poll(&self, now: Moment) -> Vec<SenderUrl> {
        let needs_poll = |it: &&HeldCatalogue| {
            it.last_announced + ANNOUNCEMENT_TIMEOUT < now
                || it.needs_probe
                || !it.is_current(self.wanted)
        };
        self.catalogues.values().filter(needs_poll).filter_map(|it| it.url.clone()).collect()
    }

    /// All known senders, ordered by address and then with the latest run first.
    pub(crate) fn contacts(&self) -> Vec<Contact> {
        let contact = |it: &HeldCatalogue| Contact {
            station: it.station,
            interface: it.interface.clone(),
            url: it.unicast_url(),
        };
        let mut contacts: Vec<_> = self.catalogues.values().map(contact).collect();
        contacts.sort_by_key(|it| (it.station.address, !it.station.run));
        contacts
    }

    pub(crate) fn sender_count(&self) -> usize {
        self.catalogues.len()
    }

    /// One [`Gap`] for each sender whose titles in the `wanted` shards are not all known.
    pub(crate) fn gaps(&self, wanted: WantedShards) -> impl Iterator<Item = Gap> {
        self.ranked().into_iter().filter_map(move |catalogue| catalogue.gap(wanted))
    }
}
