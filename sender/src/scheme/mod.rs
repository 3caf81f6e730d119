//! Schemes: policies that tell the shared calendar which frames to book.

mod cost;
mod demand;
mod fuzzycast;
mod hybrid;
mod layer_meter;
mod layering;
mod lookahead;
mod merge;
mod opb;
mod options;
mod plan;
mod smoother;

use std::time::Duration;

pub use layering::LayerGoal;
pub use options::{ClientRate, SchemeOptions};
pub(crate) use plan::Recipe;
pub use plan::{PlanError, TitlePlan};

/// From a late choice in a story until the viewer has left the other portions' channels.
const CHOOSING: Duration = Duration::from_millis(200);
