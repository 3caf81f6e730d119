//! The catalogue of one run of one sender, as far as it has been received in pages or fetched in shards.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::net::Interface;
use fuzzycast_common::subtitles;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{Coverage, Page};

use super::shards::{FEW_PAGES, HeldShards, Scope, ShardUpdate, WantedShards};
use super::{Offer, OfferedTrack, Portions, SenderUrl};

/// After this long without an announcement from a sender, its catalogue is fetched by HTTP.
pub(super) const ANNOUNCEMENT_TIMEOUT: Duration = Duration::from_millis(1500);
/// Shards that have been out of date for this long are dropped in favour of announced pages, since HTTP has failed.
const STALE_SHARDS_TIMEOUT: Duration = Duration::from_secs(30);

/// How a page arrived.
#[derive(Clone, Copy, Debug)]
pub(crate) enum PageSource<'a> {
    Multicast(&'a Interface),
    /// With the interface that has the route to the sender, on which multicast may still work.
    Http(&'a SenderUrl, Option<&'a Interface>),
}

/// Why some of a sender's titles are not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gap {
    /// They are being fetched by HTTP.
    Fetching,
    /// They can only come in announcements, which repeat every `cycle`.
    AwaitingPages { cycle: Duration },
    /// Announcements are still missing, but only for titles that need leases, and this receiver has no unicast.
    OnlyLeased { cycle: Duration },
    /// The sender does not know them either, since it has not scanned all of its library.
    Provisional,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fetching => write!(f, "a sender's catalogue is still being fetched"),
            Self::AwaitingPages { cycle } => write!(
                f,
                "without unicast, a sender's catalogue takes {} s to hear, and not all of it has been",
                cycle.as_secs().max(1)
            ),
            Self::OnlyLeased { .. } => {
                write!(f, "a sender has more titles, but only for viewers with unicast")
            }
            Self::Provisional => write!(f, "a sender has not yet scanned all of its library"),
        }
    }
}

/// The listings of one shard, or of all the pages together.
struct ListingSection<'a> {
    slices: Vec<&'a [Listing]>,
    /// For pages: the shards that are held, which take precedence.
    overridden_by: Option<&'a HeldShards>,
}

impl<'a> ListingSection<'a> {
    fn listings(&self) -> impl Iterator<Item = &'a Listing> {
        self.slices.iter().copied().flatten()
    }

    /// The listings that `wanted` accepts, except those whose name is in a shard that takes precedence.
    fn choose(&self, wanted: impl Fn(&Listing) -> bool) -> impl Iterator<Item = &'a Listing> {
        self.listings().filter(move |it| {
            wanted(it) && !self.overridden_by.is_some_and(|shards| shards.has_shard_of(&it.name))
        })
    }
}

#[derive(Clone, Debug)]
pub(super) struct HeldCatalogue {
    pub(super) station: Station,
    pub(super) interface: Option<Interface>,
    /// Where to fetch the catalogue. Under `--no-unicast`, only a sender given with `--sender` has a URL.
    pub(super) url: Option<SenderUrl>,
    /// Whether titles may be fetched from `url` too.
    has_unicast: bool,
    encryption: Encryption,
    /// When the sender last gave a sign of life, by multicast or HTTP.
    pub(super) last_contact: Moment,
    /// When a page last came by multicast. `Moment::ZERO` if none has.
    pub(super) last_announced: Moment,
    /// Whether the last fetch from `url` failed.
    pub(super) is_unreachable: bool,
    /// Whether to fetch the catalogue even if it is up to date, to learn whether the sender's HTTP answers.
    pub(super) needs_probe: bool,
    /// The latest revision seen. The next three fields come from the header of one of its pages.
    revision: u32,
    pub(super) page_count: u16,
    cycle: Duration,
    coverage: Coverage,
    /// Each page and its datagram, by page number. Pages of an earlier revision stay until they are replaced, so
    /// that titles do not drop out of the list meanwhile.
    pub(super) pages: BTreeMap<u16, (Arc<Page>, Arc<[u8]>)>,
    /// The datagrams in `pages`, to recognise a repeat without verifying it again.
    pub(super) datagrams: HashSet<Arc<[u8]>>,
    /// A listing in a page is ignored if the shard of its name is held.
    pub(super) shards: Option<HeldShards>,
}

impl HeldCatalogue {
    pub(super) fn new(
        now: Moment,
        page: &Page,
        source: PageSource<'_>,
        has_unicast: bool,
        encryption: Encryption,
    ) -> Self {
        let (interface, url) = match source {
            PageSource::Multicast(interface) if has_unicast => {
                (Some(interface), page.station.http.map(|it| interface.scoped(it).into()))
            }
            PageSource::Multicast(interface) => (Some(interface), None),
            PageSource::Http(url, interface) => (interface, Some(url.clone())),
        };
        Self {
            station: page.station,
            interface: interface.cloned(),
            url,
            has_unicast,
            encryption,
            last_contact: now,
            last_announced: Moment::ZERO,
            is_unreachable: false,
            needs_probe: false,
            revision: page.revision,
            page_count: page.count,
            cycle: page.cycle,
            coverage: Coverage::default(),
            pages: BTreeMap::new(),
            datagrams: HashSet::new(),
            shards: None,
        }
    }

    /// Where the sender's titles may be fetched, if anywhere.
    pub(super) fn unicast_url(&self) -> Option<SenderUrl> {
        if self.has_unicast { self.url.clone() } else { None }
    }

    /// Takes in a page's header. Returns false, and changes nothing, if the page is of an earlier revision.
    pub(super) fn handle_header(&mut self, now: Moment, page: &Page, coverage: Coverage) -> bool {
        if page.revision < self.revision {
            return false;
        }
        self.revision = page.revision;
        self.page_count = page.count;
        self.cycle = page.cycle;
        self.coverage = coverage;
        self.station.load = page.station.load;
        if let Some(shards) = self.shards.as_mut().filter(|it| it.revision == page.revision) {
            shards.confirmed = now;
        }
        true
    }

    /// Returns whether the page, of the latest revision, was kept. Unless `has_room`, it can only replace another.
    pub(super) fn keep_page(&mut self, page: Page, datagram: &[u8], has_room: bool) -> bool {
        // A large catalogue's pages are needed only while HTTP fails, for the titles in shards that are not held.
        let shards_suffice =
            |shards: &HeldShards| !self.is_unreachable || shards.has(WantedShards::ALL);
        let is_needless =
            page.count > FEW_PAGES && self.shards.as_ref().is_some_and(shards_suffice);
        if is_needless || !(has_room || self.pages.contains_key(&page.number)) {
            return false;
        }
        let past_the_end = self.pages.split_off(&page.count);
        let datagram = Arc::<[u8]>::from(datagram);
        let replaced = self.pages.insert(page.number, (Arc::new(page), Arc::clone(&datagram)));
        for (_, old) in past_the_end.into_values().chain(replaced) {
            self.datagrams.remove(&old);
        }
        self.datagrams.insert(datagram);
        if self.shards.is_some() && self.has_every_page() {
            self.shards = None;
        }
        true
    }

    /// Replaces the pages and shards with `update`, unless newer shards are held. Returns whether the listings changed.
    pub(super) fn keep_shards(&mut self, now: Moment, update: ShardUpdate) -> bool {
        let new = HeldShards::new(now, update);
        if self.shards.as_ref().is_some_and(|old| old.revision > new.revision) {
            return false;
        }
        let is_same = self.shards.as_ref().is_some_and(|old| old.has_same_listings(&new));
        self.shards = Some(new);
        self.pages = BTreeMap::new();
        self.datagrams = HashSet::new();
        !is_same
    }

    pub(super) fn has_stale_shards(&self, now: Moment) -> bool {
        self.shards.as_ref().is_some_and(|shards| shards.confirmed + STALE_SHARDS_TIMEOUT < now)
    }

    fn has_every_page(&self) -> bool {
        let current = || self.pages.values().filter(|(page, _)| page.revision == self.revision);
        let count = usize::from(self.page_count);
        !self.coverage.is_cut && self.pages.len() == count && current().count() == count
    }

    /// Whether the listings in the `wanted` shards are all here, and of the latest revision.
    pub(super) fn is_current(&self, wanted: WantedShards) -> bool {
        match &self.shards {
            Some(shards) => {
                shards.is_exact && shards.revision == self.revision && shards.has(wanted)
            }
            None => self.has_every_page(),
        }
    }

    /// Whether the catalogue is complete and current, so that a title which it lacks has been withdrawn.
    pub(super) fn is_final(&self) -> bool {
        !self.coverage.is_provisional && self.is_current(WantedShards::ALL)
    }

    /// Whether enough is here to tell if the sender lists a title of this name that this receiver can play.
    pub(super) fn has_listed(&self, name: &str) -> bool {
        let gap = self.gap(WantedShards::name(name));
        !matches!(gap, Some(Gap::Fetching | Gap::AwaitingPages { .. }))
    }

    /// Why some titles in the `wanted` shards may be unknown, or `None` if all are known. Shards of any revision
    /// count, since a large library may change faster than it can be fetched.
    pub(super) fn gap(&self, wanted: WantedShards) -> Option<Gap> {
        let is_listed =
            self.shards.as_ref().map_or_else(|| self.has_every_page(), |shards| shards.has(wanted));
        let cycle = self.cycle;
        let listener_pages = self.coverage.listener_pages;
        let is_provisional = self.coverage.is_provisional
            || self.shards.as_ref().is_some_and(|shards| shards.is_provisional);
        if is_listed {
            is_provisional.then_some(Gap::Provisional)
        } else if self.url.is_some() && !self.is_unreachable {
            Some(Gap::Fetching)
        } else if self.url.is_none()
            && listener_pages < self.page_count
            && self.pages.range(..listener_pages).count() == usize::from(listener_pages)
        {
            Some(if is_provisional { Gap::Provisional } else { Gap::OnlyLeased { cycle } })
        } else {
            Some(Gap::AwaitingPages { cycle })
        }
    }

    /// Whether none of the sender's titles can be played unless `url` answers. That is never so if `url` is a
    /// cache's, since the sender can then be asked directly.
    pub(super) fn depends_on_url(&self) -> bool {
        let mut announced = self.pages.values().flat_map(|(page, _)| &page.listings);
        self.unicast_url().is_some()
            && self.station.origin_port.is_none()
            && (self.coverage.listener_pages == 0 || self.has_every_page())
            && announced.all(|listing| listing.pickup.leased || listing.is_subtitles())
    }

    /// One section for each shard in `scope`, and then one for the pages. A film's subtitles are always in its
    /// section, and a story's portions are all in one.
    fn sections(&self, scope: Scope) -> impl Iterator<Item = ListingSection<'_>> {
        let shards = self.shards.iter().flat_map(move |shards| shards.listings(scope));
        let pages = ListingSection {
            slices: self.pages.values().map(|(page, _)| &page.listings[..]).collect(),
            overridden_by: self.shards.as_ref(),
        };
        shards.map(|it| ListingSection { slices: vec![it], overridden_by: None }).chain([pages])
    }

    fn offer(&self, listing: &Listing) -> Offer {
        Offer {
            station: self.station,
            listing: listing.clone(),
            interface: self.interface.clone(),
            url: self.unicast_url(),
            encryption: self.encryption.clone(),
            portions: None,
            subtitles: Vec::new(),
        }
    }

    /// This sender's offer of the same title as `other`, preferably under the same name.
    pub(super) fn find(&self, other: &Offer) -> Option<Offer> {
        let Listing { id, layout, name, .. } = &other.listing;
        let is_it = |listing: &Listing| (listing.id, listing.layout) == (*id, *layout);
        let found = self.sections(Scope::id(*id)).filter_map(|it| it.choose(is_it).next());
        found.min_by_key(|listing| listing.name != *name).map(|listing| self.offer(listing))
    }

    /// The titles that `wanted` accepts: the retired ones if `retired`, else the others. A film comes with its
    /// subtitles. A story is offered as its first portion, and only once all of its portions are listed.
    pub(super) fn titles(
        &self,
        scope: Scope,
        retired: bool,
        wanted: impl Fn(&Listing) -> bool,
    ) -> Vec<Offer> {
        let mut titles = Vec::new();
        for section in self.sections(scope) {
            let chosen: Vec<_> = section.choose(|it| it.retired == retired && wanted(it)).collect();
            if chosen.is_empty() {
                continue;
            }
            // Gathered once a section, not once a title, since an untrusted host may announce 100,000 stories.
            let tracks = OfferedTrack::gather(section.listings());
            let mut stories = HashMap::<_, Vec<_>>::new();
            for listing in section.listings().filter(|listing| listing.retired == retired) {
                if let Some(part) = &listing.part {
                    stories.entry(part.first).or_default().push(listing);
                }
            }
            let title = |listing: &Listing| match listing.part.as_ref().map(|part| part.first) {
                None if listing.is_subtitles() => Some(self.offer(listing)),
                None => {
                    let subtitles = tracks.get(subtitles::stem(&listing.name)).cloned();
                    Some(Offer { subtitles: subtitles.unwrap_or_default(), ..self.offer(listing) })
                }
                Some(first) if first == listing.id => {
                    let listings = stories.remove(&first)?.into_iter();
                    let portions = Portions::gather(listings.map(|it| self.offer(it)).collect())?;
                    Some(Offer { portions: Some(portions.into()), ..self.offer(listing) })
                }
                Some(_) => None,
            };
            titles.extend(chosen.into_iter().filter_map(title));
        }
        titles
    }

    /// Records a sign of life from the sender, and which interface leads to it.
    pub(super) fn note_contact(&mut self, now: Moment, source: PageSource<'_>) {
        self.last_contact = now;
        match source {
            PageSource::Multicast(interface) => {
                // The sender may have moved, or the interface may have a new address or be a new device.
                let is_same_link =
                    self.interface.as_ref().is_some_and(|it| it.name == interface.name);
                if (is_same_link || self.last_announced + ANNOUNCEMENT_TIMEOUT < now)
                    && self.interface.as_ref() != Some(interface)
                {
                    self.interface = Some(interface.clone());
                }
                self.last_announced = now;
            }
            PageSource::Http(_, interface) => {
                self.is_unreachable = false;
                self.needs_probe = false;
                // If no announcement has ever come, the route to the sender is the only guide.
                if interface.is_some() && self.last_announced == Moment::ZERO {
                    self.interface = interface.cloned();
                }
            }
        }
    }
}
