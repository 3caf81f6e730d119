//! Names from earlier releases, so that programs written against those still compile.

use fuzzycast_common::units::Moment;

use crate::viewer::{PartialFrame, Recovery, Viewer, ViewerStats};

pub(crate) mod store {
    pub use crate::store::{DiskBlock as Block, MemorySlot as Slot, NullMedium as Weightless};
}

pub(crate) mod viewer {
    pub use crate::viewer::{
        PartialFrame as Scrap, Recovery as Mend, ViewerStats as Tally,
        share_client_rate as share_port,
    };
}

#[doc(hidden)]
impl Viewer {
    pub fn tally(&self) -> ViewerStats {
        self.stats()
    }

    pub fn poll_scrap(&mut self, now: Moment) -> Option<PartialFrame> {
        self.poll_partial_frame(now)
    }

    pub fn poll_mend(&mut self) -> Option<Recovery> {
        self.poll_recovery()
    }

    pub fn handle_mend_end(&mut self, recovery: &Recovery) {
        self.handle_recovery_end(recovery);
    }
}
