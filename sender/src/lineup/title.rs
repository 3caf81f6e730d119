use std::sync::Arc;

use anyhow::ensure;
use fuzzycast_common::catalogue::{Listing, Part};
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::encode_listings;

use crate::admission::TitleCost;
use crate::library::{Fault, Head, Index};
use crate::scheme::{Recipe, TitlePlan};
use crate::status::{Audience, Tally};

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
    pub(crate) tally: Tally,
    pub(crate) audience: Audience,
}

impl Title {
    /// What it counts is added to `total` too.
    pub(super) fn new(
        name: &str,
        index: Index,
        plan: &TitlePlan,
        part: Option<Box<Part>>,
        total: &Arc<Tally>,
    ) -> Self {
        let listing = listing(name, &index.head, plan, part);
        let title = Self::asleep(listing, index, plan.recipe(), TitleCost::of(plan), total);
        match plan.pickup().leased {
            true => title,
            false => Self { wire_rate: plan.wire_rate(), bound: plan.bound(), ..title },
        }
    }

    /// One that needs leases.
    pub(super) fn asleep(
        listing: Listing,
        index: Index,
        recipe: Recipe,
        cost: TitleCost,
        total: &Arc<Tally>,
    ) -> Self {
        Self {
            listing,
            index,
            recipe,
            wire_rate: BitRate::ZERO,
            bound: BitRate::ZERO,
            cost,
            tally: Tally::part_of(total),
            audience: Audience::default(),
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
    pub(super) fn is_listed_as(&self, other: &Listing) -> bool {
        encode_listings([&self.listing]) == encode_listings([other])
    }

    /// Whether it is a film or the first portion of a story, and not subtitles.
    pub(super) fn is_film_or_story(&self) -> bool {
        !self.listing.is_subtitles()
            && self.listing.part.as_ref().is_none_or(|part| part.first == self.listing.id)
    }
}

fn listing(name: &str, head: &Head, plan: &TitlePlan, part: Option<Box<Part>>) -> Listing {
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
