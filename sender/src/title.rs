//! A title as the sender's threads share it.

use anyhow::ensure;
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::encode_listings;

use crate::admission::TitleCost;
use crate::library::{Index, IndexFault, IndexHead};
use crate::scheme::{Recipe, TitlePlan};
use crate::stats::{Counters, RecentViewers};

/// An indexed and planned title. A leased title is idle, with no timeline or groups, until it has a lease.
pub(crate) struct Title {
    /// The listing under the name of the file that is read. Its `groups` and `retired` are set only in the catalogue.
    pub(crate) listing: Listing,
    pub(crate) index: Index,
    pub(crate) recipe: Recipe,
    /// For an always-on title, its mean rate on the wire and the lower bound on its rate. Zero for a leased title.
    pub(crate) wire_rate: BitRate,
    pub(crate) bound: BitRate,
    pub(crate) cost: TitleCost,
    /// Linked to the sender's counters when the title is offered.
    pub(crate) counters: Counters,
    pub(crate) viewers: RecentViewers,
}

impl Title {
    pub(crate) fn new(name: &str, index: Index, plan: &TitlePlan) -> Self {
        let listing = listing(name, &index.head, plan);
        let title = Self::leased(listing, index, plan.recipe(), TitleCost::of(plan));
        if title.is_leased() {
            return title;
        }
        Self { wire_rate: plan.wire_rate(), bound: plan.bound(), ..title }
    }

    /// A leased title, which can be made without its plan.
    pub(crate) fn leased(listing: Listing, index: Index, recipe: Recipe, cost: TitleCost) -> Self {
        Self {
            listing,
            index,
            recipe,
            wire_rate: BitRate::ZERO,
            bound: BitRate::ZERO,
            cost,
            counters: Counters::default(),
            viewers: RecentViewers::default(),
        }
    }

    /// Makes the title's plan from its index. Fails if the plan contradicts the listing, as when the listing came from
    /// another release's summary. That records a fault, so the title is prepared again.
    pub(crate) fn plan(&self) -> anyhow::Result<TitlePlan> {
        let plan = self.recipe.plan(self.index.timeline()?)?;
        let Listing { name, part, .. } = &self.listing;
        let planned = Listing { part: part.clone(), ..listing(name, &self.index.head, &plan) };
        ensure!(self.is_listed_as(&planned), self.index.fail(IndexFault::LostState));
        Ok(plan)
    }

    /// Whether `other` encodes to the same bytes as this title's listing. The encoding rounds times and sizes.
    pub(crate) fn is_listed_as(&self, other: &Listing) -> bool {
        encode_listings([&self.listing]) == encode_listings([other])
    }

    /// Whether the title is transmitted only while viewers hold leases. Otherwise it is always on.
    pub(crate) fn is_leased(&self) -> bool {
        self.listing.pickup.leased
    }

    /// Whether it is a film or the first portion of a story, and not subtitles.
    pub(crate) fn is_film_or_story(&self) -> bool {
        !self.listing.is_subtitles()
            && self.listing.part.as_ref().is_none_or(|part| part.first == self.listing.id)
    }
}

fn listing(name: &str, head: &IndexHead, plan: &TitlePlan) -> Listing {
    Listing {
        id: head.id,
        name: name.into(),
        media_type: head.media_type.clone(),
        layout: head.layout,
        duration: head.duration,
        interleaved: head.interleaved,
        retired: false,
        scheme: plan.plan_options().scheme(),
        wait: plan.wait(),
        pickup: plan.scheme_info(),
        buffer_bytes: plan.buffer_bytes(),
        part: None,
        layers: plan.layers().clone(),
        groups: None,
    }
}
