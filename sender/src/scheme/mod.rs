//! The schemes, which are the ways to decide what is sent when, and the planning of a title under one of them.
//!
//! To add a scheme, write a file with a `SchemeDefinition` and a `Policy`, add a flag for it to [`PlanOptions`], and
//! give it an arm in `PlanOptions::definition` below. `docs/architecture.md` has the steps.

mod cost;
mod demand;
mod fuzzycast;
mod hybrid;
mod layering;
mod lookahead;
mod merge;
mod opb;
mod options;
mod plan;
mod recipe;
mod unicast;

use fuzzycast_common::catalogue::Scheme;
pub use layering::LayerGoal;
pub use options::{ClientRate, PlanOptions};
pub(crate) use plan::SchemeDefinition;
pub use plan::{PlanError, TitlePlan};
pub(crate) use recipe::Recipe;

pub use crate::aliases::scheme::*;

impl PlanOptions {
    /// The scheme that these options select. This is the only place where schemes are registered.
    pub(crate) fn definition(&self) -> &'static SchemeDefinition {
        match self.scheme() {
            Scheme::Fuzzycast => &fuzzycast::DEFINITION,
            Scheme::Demand => &demand::DEFINITION,
            Scheme::Hybrid => &hybrid::DEFINITION,
            Scheme::Merge => &merge::DEFINITION,
            Scheme::Opb => &opb::DEFINITION,
            Scheme::Unicast => &unicast::DEFINITION,
        }
    }
}
