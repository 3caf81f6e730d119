//! What one run of one sender has announced, or has served in shards.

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

use super::SenderUrl;
use super::directory::UNHEARD;
use super::shards::Shards;
use super::{FEW_PAGES, Offer, PageSource, Portions, Scope, ShardUpdate, Track, WantedShards};

/// Shards that have been out of date for this long give way to what is announced, since HTTP has failed.
const STALE: Duration = Duration::from_secs(30);

/// Why some of a sender's titles are not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gap {
    /// They are on their way by HTTP.
    Fetching,
    /// They can only be heard, in announcements that repeat after this long.
    Unheard { cycle: Duration },
    /// The same, but all that are missing need leases, which this viewer cannot take.
    OnlyLeased { cycle: Duration },
    /// The sender does not know them either, since it has not scanned all of its library.
    Provisional,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fetching => write!(f, "a sender's catalogue is still being fetched"),
            Self::Unheard { cycle } => write!(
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

/// The listings of one shard, or of all the pages.
struct Section<'a> {
    parts: Vec<&'a [Listing]>,
    overridden_by: Option<&'a Shards>,
}

impl<'a> Section<'a> {
    fn listings(&self) -> impl Iterator<Item = &'a Listing> {
        self.parts.iter().copied().flatten()
    }

    /// Those that `wanted` accepts, leaving out any that a shard overrides.
    fn choose(&self, wanted: impl Fn(&Listing) -> bool) -> impl Iterator<Item = &'a Listing> {
        self.listings().filter(move |it| {
            wanted(it) && !self.overridden_by.is_some_and(|shards| shards.has_shard_of(&it.name))
        })
    }
}

#[derive(Clone, Debug)]
pub(super) struct Catalogue {
    pub(super) station: Station,
    pub(super) interface: Option<Interface>,
    /// Where it can be fetched. Under `--no-unicast` that is only so for a sender that the user named.
    pub(super) url: Option<SenderUrl>,
    /// Whether its titles may be fetched there too.
    has_unicast: bool,
    encryption: Encryption,
    /// When a page last came by any way, and by multicast.
    pub(super) seen: Moment,
    pub(super) heard: Moment,
    /// Whether the last try to fetch it failed.
    pub(super) is_unreachable: bool,
    /// Whether it is to be fetched even if it is up to date, to learn whether its sender's HTTP answers.
    pub(super) needs_probe: bool,
    /// The latest revision. The next three fields come from the head of one of its pages.
    revision: u32,
    pub(super) page_count: u16,
    cycle: Duration,
    coverage: Coverage,
    /// Each with its datagram. Pages of an earlier revision stay until they are replaced, so that titles do
    /// not flicker.
    pages: BTreeMap<u16, (Arc<Page>, Arc<[u8]>)>,
    datagrams: HashSet<Arc<[u8]>>,
    /// A listing in a page is ignored if the shard of its name is held.
    shards: Option<Shards>,
}

impl Catalogue {
    pub(super) fn new(
        now: Moment,
        page: &Page,
        interface: Option<Interface>,
        url: Option<SenderUrl>,
        has_unicast: bool,
        encryption: Encryption,
    ) -> Self {
        Self {
            station: page.station,
            interface,
            url,
            has_unicast,
            encryption,
            seen: now,
            heard: Moment::ZERO,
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

    /// Where its titles can be fetched.
    pub(super) fn unicast_url(&self) -> Option<SenderUrl> {
        self.url.clone().filter(|_| self.has_unicast)
    }

    pub(super) fn has_datagram(&self, datagram: &[u8]) -> bool {
        self.datagrams.contains(datagram)
    }

    pub(super) fn pages_held(&self) -> usize {
        self.pages.len()
    }

    /// Takes in what a page says of the whole catalogue. Returns false if it is of an earlier revision.
    pub(super) fn handle_head(
        &mut self,
        now: Moment,
        source: PageSource<'_>,
        page: &Page,
        coverage: Coverage,
    ) -> bool {
        if page.revision < self.revision {
            return false;
        }
        self.touch(now, source);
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

    /// Keeps a page of the latest revision, and says whether it has. Without room, it can only replace one.
    pub(super) fn keep_page(&mut self, page: Page, datagram: &[u8], has_room: bool) -> bool {
        // While HTTP fails, only pages can tell of the titles in shards that are not held.
        let shards_suffice =
            |shards: &Shards| !self.is_unreachable || shards.has(WantedShards::ALL);
        let is_needless =
            page.count > FEW_PAGES && self.shards.as_ref().is_some_and(shards_suffice);
        if is_needless || !(has_room || self.pages.contains_key(&page.number)) {
            return false;
        }
        let (datagram, beyond) = (Arc::<[u8]>::from(datagram), self.pages.split_off(&page.count));
        let replaced = self.pages.insert(page.number, (Arc::new(page), Arc::clone(&datagram)));
        for (_, old) in beyond.into_values().chain(replaced) {
            self.datagrams.remove(&old);
        }
        self.datagrams.insert(datagram);
        if self.shards.is_some() && self.has_every_page() {
            self.shards = None;
        }
        true
    }

    /// Keeps shards unless it has later ones, and says whether that is a change.
    pub(super) fn keep_shards(&mut self, now: Moment, update: ShardUpdate) -> bool {
        let new = Shards::new(now, update);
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
        self.shards.as_ref().is_some_and(|shards| shards.confirmed + STALE < now)
    }

    pub(super) fn forget_shards(&mut self) {
        self.shards = None;
    }

    fn has_every_page(&self) -> bool {
        let current = || self.pages.values().filter(|(page, _)| page.revision == self.revision);
        let count = usize::from(self.page_count);
        !self.coverage.is_cut && self.pages.len() == count && current().count() == count
    }

    /// Whether it has these shards as the latest revision lists them.
    pub(super) fn is_current(&self, wanted: WantedShards) -> bool {
        match &self.shards {
            Some(shards) => {
                shards.is_exact && shards.revision == self.revision && shards.has(wanted)
            }
            None => self.has_every_page(),
        }
    }

    /// Whether a title that it lacks has been withdrawn.
    pub(super) fn is_final(&self) -> bool {
        !self.coverage.is_provisional && self.is_current(WantedShards::ALL)
    }

    /// Whether enough of it is here to say if the sender lists a title by this name that this viewer can play.
    pub(super) fn has_listed(&self, name: &str) -> bool {
        !matches!(self.gap(WantedShards::name(name)), Some(Gap::Fetching | Gap::Unheard { .. }))
    }

    /// Why some titles in these shards may not be known. A large library may change faster than it can be
    /// fetched, so its shards may be of any revision.
    pub(super) fn gap(&self, wanted: WantedShards) -> Option<Gap> {
        let is_listed =
            self.shards.as_ref().map_or_else(|| self.has_every_page(), |shards| shards.has(wanted));
        let (cycle, listener_pages) = (self.cycle, self.coverage.listener_pages);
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
            Some(Gap::Unheard { cycle })
        }
    }

    /// Whether none of its titles can be played unless the HTTP at its URL answers. A sender behind a cache
    /// can also be asked directly.
    pub(super) fn depends_on_url(&self) -> bool {
        let mut heard = self.pages.values().flat_map(|(page, _)| &page.listings);
        self.unicast_url().is_some()
            && self.station.origin_port.is_none()
            && (self.coverage.listener_pages == 0 || self.has_every_page())
            && heard.all(|listing| listing.pickup.leased || listing.is_subtitles())
    }

    /// Its listings, in sections such that a film's subtitles and a story's portions are in the same one: each
    /// shard in scope, and then the pages.
    fn sections(&self, scope: Scope) -> impl Iterator<Item = Section<'_>> {
        let shards = self.shards.iter().flat_map(move |shards| shards.listings(scope));
        let pages = Section {
            parts: self.pages.values().map(|(page, _)| &page.listings[..]).collect(),
            overridden_by: self.shards.as_ref(),
        };
        shards.map(|it| Section { parts: vec![it], overridden_by: None }).chain([pages])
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

    /// Its offer of the same title as another: under the same name if it has that, or else under any.
    pub(super) fn find(&self, other: &Offer) -> Option<Offer> {
        let Listing { id, layout, name, .. } = &other.listing;
        let is_it = |listing: &Listing| (listing.id, listing.layout) == (*id, *layout);
        let found = self.sections(Scope::id(*id)).filter_map(|it| it.choose(is_it).next());
        found.min_by_key(|listing| listing.name != *name).map(|listing| self.offer(listing))
    }

    /// Those that are `retired`, or those that are not. Each film has its subtitles, and each story
    /// is its first portion, once all its portions have been heard of.
    pub(super) fn titles(
        &self,
        scope: Scope,
        retired: bool,
        wanted: impl Fn(&Listing) -> bool,
    ) -> Vec<Offer> {
        let mut titles = Vec::new();
        for section in self.sections(scope) {
            let listings = || section.listings();
            let chosen: Vec<_> = section.choose(|it| it.retired == retired && wanted(it)).collect();
            if chosen.is_empty() {
                continue;
            }
            // These are gathered once, since a stranger may announce 100,000 stories.
            let (tracks, mut stories) = (Track::gather(listings()), HashMap::<_, Vec<_>>::new());
            for listing in listings().filter(|listing| listing.retired == retired) {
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

    pub(super) fn touch(&mut self, now: Moment, source: PageSource<'_>) {
        self.seen = now;
        if let PageSource::Http(..) = source {
            self.is_unreachable = false;
            self.needs_probe = false;
        }
        match source {
            PageSource::Multicast(interface) => {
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
            PageSource::Http(_, Some(interface)) if self.heard == Moment::ZERO => {
                self.interface = Some(interface.clone());
            }
            PageSource::Http(..) => {}
        }
    }
}
