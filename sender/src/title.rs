use std::sync::Arc;

use anyhow::ensure;
use fuzzycast_common::catalogue::{Listing, PortionInfo};
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::encode_listings;

use crate::admission::TitleCost;
use crate::library::{Fault, Head, Index};
use crate::scheme::{Recipe, TitlePlan};
use crate::stats::{Counters, RecentViewers};

/// A title that is indexed and planned, as all threads share it. One that needs leases sleeps until
/// it has one, and meanwhile holds no timeline and no groups. Only a story's portions keep their files open.
pub(crate) struct Title {
    /// Under the name whose file it is read from, and without groups.
    pub(crate) listing: Listing,
    pub(crate) index: Index,
    pub(crate) recipe: Recipe,
    /// While nobody watches: on the wire, and at the least.
    pub(crate) wire_rate: BitRate,
    pub(crate) bound: BitRate,
    pub(crate) cost: TitleCost,
    pub(crate) counters: Counters,
    pub(crate) viewers: RecentViewers,
}

impl Title {
    /// What it counts is added to `total` too.
    pub(crate) fn new(
        name: &str,
        index: Index,
        plan: &TitlePlan,
        part: Option<Box<PortionInfo>>,
        total: &Arc<Counters>,
    ) -> Self {
        let listing = listing(name, &index.head, plan, part);
        let title = Self::asleep(listing, index, plan.recipe(), TitleCost::of(plan), total);
        match plan.pickup().leased {
            true => title,
            false => Self { wire_rate: plan.wire_rate(), bound: plan.bound(), ..title },
        }
    }

    /// One that needs leases.
    pub(crate) fn asleep(
        listing: Listing,
        index: Index,
        recipe: Recipe,
        cost: TitleCost,
        total: &Arc<Counters>,
    ) -> Self {
        Self {
            listing,
            index,
            recipe,
            wire_rate: BitRate::ZERO,
            bound: BitRate::ZERO,
            cost,
            counters: Counters::part_of(total),
            viewers: RecentViewers::default(),
        }
    }

    /// Its plan, made again from its index. If a release that planned otherwise wrote the summary that it was
    /// listed from, this fails, and the title is prepared again.
    pub(crate) fn plan(&self) -> anyhow::Result<TitlePlan> {
        let plan = self.recipe.plan(self.index.timeline()?)?;
        let Listing { name, part, .. } = &self.listing;
        let planned = listing(name, &self.index.head, &plan, part.clone());
        ensure!(self.is_listed_as(&planned), self.index.fail(Fault::LostState));
        Ok(plan)
    }

    /// Whether viewers would be told the same. The wire rounds times and sizes.
    pub(crate) fn is_listed_as(&self, other: &Listing) -> bool {
        encode_listings([&self.listing]) == encode_listings([other])
    }

    /// Whether it is a film or the first portion of a story, and not subtitles.
    pub(crate) fn is_film_or_story(&self) -> bool {
        !self.listing.is_subtitles()
            && self.listing.part.as_ref().is_none_or(|part| part.first == self.listing.id)
    }
}

fn listing(name: &str, head: &Head, plan: &TitlePlan, part: Option<Box<PortionInfo>>) -> Listing {
    Listing {
        id: head.id,
        name: name.into(),
        media_type: head.media_type.clone(),
        layout: head.layout,
        duration: head.duration,
        interleaved: head.interleaved,
        retired: false,
        scheme: plan.options().scheme(),
        wait: plan.wait(),
        pickup: plan.pickup(),
        buffer_bytes: plan.buffer_bytes(),
        part,
        layers: plan.layers().clone(),
        groups: None,
    }
}
