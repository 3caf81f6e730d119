//! One revision of the catalogue, in each form in which it is sent: multicast pages, and documents for HTTP.
//!
//! Nothing is signed until it is needed, and unchanged shards are shared with the previous revision. So a change to one
//! title encodes one shard again, and only copies the other shards' listings into pages.

mod shard;
#[cfg(test)]
pub(crate) mod tests;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use fuzzycast_common::catalogue::Station;
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::keys::SigningKey;
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::shards::{ShardDigest, ShardTable};
use fuzzycast_common::wire::{Coverage, LINK_OVERHEAD, Page, encode_catalogue};
pub(crate) use shard::EncodedShard;

/// The least time in which all pages are announced once. In a small library, a viewer waits up to this for a listing.
const SHORTEST_CYCLE: Duration = Duration::from_millis(250);
/// If few pages have always-on titles, one announcement in this many is of those pages.
pub(crate) const LISTENER_TURN: u16 = 3;

/// The most that announcements may cost beside always-on titles of the rate `broadcast`. Together with the notices of
/// groups in use, they stay under 100 kb/s.
pub(crate) fn announcement_budget(broadcast: BitRate) -> BitRate {
    (BitRate::from_bps(64e3) + broadcast * 0.005).min(BitRate::from_bps(90e3))
}

/// All that a catalogue is made of, apart from its listings.
pub(crate) struct CatalogueParams {
    pub(crate) key: SigningKey,
    pub(crate) encryption: Encryption,
    pub(crate) station: Station,
    pub(crate) revision: u32,
    /// The total rate of the always-on titles.
    pub(crate) broadcast: BitRate,
    pub(crate) is_provisional: bool,
}

pub(crate) struct Catalogue {
    key: SigningKey,
    encryption: Encryption,
    /// What every page says besides its number and its listings.
    pub(crate) head: Page,
    pub(crate) coverage: Coverage,
    budget: BitRate,
    /// One for each [`ShardNumber`](fuzzycast_common::wire::shards::ShardNumber).
    pub(crate) shards: Vec<Arc<EncodedShard>>,
    /// Each page's encoded listings. Always-on titles come first.
    pages: Vec<Vec<u8>>,
    /// The bytes that a page takes on the wire besides its listings.
    overhead: usize,
    page_document: OnceLock<Bytes>,
    table_document: OnceLock<Bytes>,
}

impl Catalogue {
    pub(crate) fn new(params: CatalogueParams, shards: Vec<Arc<EncodedShard>>) -> Self {
        let CatalogueParams { key, encryption, station, revision, is_provisional, .. } = params;
        let (pages, coverage) = paginate(&shards, Page::capacity(station.packet_size));
        let head = Page {
            station,
            revision,
            cycle: Duration::ZERO,
            number: 0,
            count: pages.len() as u16,
            listings: Vec::new(),
        };
        let empty_page = encryption.encrypt_message(head.encode_with(&key, Some(coverage), &[]));
        let mut catalogue = Self {
            key,
            encryption,
            head,
            coverage: Coverage { is_provisional, ..coverage },
            budget: announcement_budget(params.broadcast),
            shards,
            pages,
            overhead: empty_page.len() + LINK_OVERHEAD,
            page_document: OnceLock::new(),
            table_document: OnceLock::new(),
        };
        let favoured = catalogue.favoured_pages();
        let rest: Duration = (favoured..catalogue.page_count()).map(|it| catalogue.pause(it)).sum();
        catalogue.head.cycle = match favoured {
            0 => rest,
            _ => rest * LISTENER_TURN.into() / (LISTENER_TURN - 1).into(),
        };
        catalogue
    }

    pub(crate) fn page_count(&self) -> u16 {
        self.head.count
    }

    /// How many pages, from the first, share each [`LISTENER_TURN`]. Zero if that would not repeat them more often.
    pub(crate) fn favoured_pages(&self) -> u16 {
        let pages = self.coverage.listener_pages;
        if pages * LISTENER_TURN < self.page_count() { pages } else { 0 }
    }

    /// A page's signed datagram.
    pub(crate) fn page(&self, number: u16) -> Vec<u8> {
        let head = Page { number, ..self.head.clone() };
        let listings = &self.pages[usize::from(number)];
        self.encryption.encrypt_message(head.encode_with(&self.key, Some(self.coverage), listings))
    }

    /// How long to wait after announcing a page.
    pub(crate) fn pause(&self, number: u16) -> Duration {
        let bytes = self.overhead + self.pages[usize::from(number)].len();
        self.budget.time_for(bytes as u64).max(SHORTEST_CYCLE / self.page_count().into())
    }

    /// The HTTP entity tag, which changes whenever the documents do.
    pub(crate) fn tag(&self) -> String {
        format!("{}-{}", self.head.station.run, self.head.revision)
    }

    /// All the pages, as one HTTP document. Receivers of the first release know no other form.
    pub(crate) fn page_document(&self) -> Bytes {
        let make = || {
            let pages: Vec<_> = (0..self.page_count()).map(|number| self.page(number)).collect();
            encode_catalogue(&pages).into()
        };
        self.page_document.get_or_init(make).clone()
    }

    /// The first page and the table of the shards' digests, as one HTTP document.
    pub(crate) fn table_document(&self) -> Bytes {
        let make = || {
            let table = ShardTable::new(|number| self.shards[number.as_usize()].digest);
            let table = self.encryption.encrypt_message(table.encode(&self.key, &self.head));
            encode_catalogue(&[self.page(0), table]).into()
        };
        self.table_document.get_or_init(make).clone()
    }

    /// The shard with this digest, if this revision has it.
    pub(crate) fn shard_document(&self, digest: ShardDigest) -> Option<Bytes> {
        let shard = self.shards.iter().find(|shard| shard.digest == digest)?;
        Some(shard.document(&self.encryption))
    }
}

/// Packs the listings into pages of `capacity` bytes: at least one page, and at most [`Page::MAX_COUNT`].
fn paginate(shards: &[Arc<EncodedShard>], capacity: usize) -> (Vec<Vec<u8>>, Coverage) {
    let (mut pages, mut page, mut coverage) = (Vec::new(), Vec::new(), Coverage::default());
    let always_on = shards.iter().flat_map(|shard| shard.always_on()).map(|it| (it, true));
    let leased = shards.iter().flat_map(|shard| shard.leased()).map(|it| (it, false));
    for (listing, is_always_on) in always_on.chain(leased) {
        if page.len() + listing.len() > capacity {
            if pages.len() + 1 == usize::from(Page::MAX_COUNT) {
                coverage.is_cut = true;
                break;
            }
            pages.push(std::mem::replace(&mut page, Vec::with_capacity(capacity)));
        }
        page.extend(listing);
        if is_always_on {
            coverage.listener_pages = pages.len() as u16 + 1;
        }
    }
    pages.push(page);
    (pages, coverage)
}
