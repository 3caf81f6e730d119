//! Schemes: policies that tell the shared calendar which frames to book.

mod fuzzycast;
mod layering;
mod options;
mod plan;

use fuzzycast_common::title::FrameIndex;
pub use layering::LayerGoal;
pub use options::SchemeOptions;
pub use plan::TitlePlan;

use crate::schedule::{Booker, Slot};

/// One title's side of a scheme.
pub(crate) trait Policy: Send {
    /// The title has gone on the air.
    fn start(&mut self, now: Slot, calendar: &mut Booker<'_>);

    /// A frame's first packet is leaving, so a viewer who joins after this misses the frame.
    fn handle_sent(&mut self, now: Slot, frame: FrameIndex, calendar: &mut Booker<'_>);
}
