use std::sync::Arc;

use fuzzycast_common::catalogue::{Listing, Part};
use fuzzycast_common::units::BitRate;

use crate::admission::TitleCost;
use crate::library::Index;
use crate::scheme::{Recipe, TitlePlan};
use crate::status::{Audience, Tally};

/// A title that is indexed and planned, as all threads share it. One that needs leases sleeps until
/// it has one, and meanwhile holds no timeline, no groups and no open file.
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
        let (head, pickup) = (&index.head, plan.pickup());
        let listing = Listing {
            id: head.id,
            name: name.into(),
            media_type: head.media_type.clone(),
            layout: head.layout,
            duration: head.duration,
            interleaved: head.interleaved,
            retired: false,
            scheme: plan.options().scheme(),
            wait: plan.wait(),
            pickup,
            buffer_bytes: plan.buffer_bytes(),
            part,
            layers: plan.layers().clone(),
            groups: None,
        };
        let (wire_rate, bound) =
            if pickup.leased { Default::default() } else { (plan.wire_rate(), plan.bound()) };
        let (recipe, tally, audience) = (plan.recipe(), Tally::part_of(total), Audience::default());
        Self {
            listing,
            index,
            recipe,
            wire_rate,
            bound,
            cost: TitleCost::of(plan),
            tally,
            audience,
        }
    }
}
