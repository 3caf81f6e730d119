//! Answers viewers' claims to a share of unicast.

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use fuzzycast_common::flow::{Allotment, Claim};
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::BitRate;
use parking_lot::Mutex;

use crate::flow::{FlowOptions, Full, Reserve, Want};
use crate::library::Index;
use crate::rate_control::RateController;
use crate::title::Title;

const LEAST_ROOM: u64 = 64 << 10;
/// Plans are kept for this many frames in all, which is about 170 MB and forty films.
const KEPT_FRAMES: u64 = 3_000_000;

pub(crate) struct Claims {
    pub(super) rate_controller: Arc<RateController>,
    options: FlowOptions,
    /// A cache, whose viewers cost the sender little and so need no reserves.
    cache: Option<IpAddr>,
    /// The last used come last.
    plans: Mutex<VecDeque<Kept>>,
}

struct Kept {
    /// The title, and the room.
    key: (TitleId, u64),
    frames: u64,
    /// It has a lock of its own, so that a hall that presses play makes one plan and not hundreds,
    /// and meanwhile holds up no other title.
    reserve: Arc<Mutex<Option<Arc<Reserve>>>>,
}

impl Claims {
    pub(crate) fn new(
        rate_controller: Arc<RateController>,
        options: FlowOptions,
        cache: Option<IpAddr>,
    ) -> Self {
        Self { rate_controller, options, cache, plans: Mutex::default() }
    }

    pub(super) fn answer(
        &self,
        flow: (IpAddr, LeaseId),
        title: &Title,
        claim: &Claim,
        standing: BitRate,
    ) -> io::Result<Result<Allotment, Full>> {
        // Rounding down lets viewers share plans.
        let most_room = title.recipe.client_buffer().map_or(Reserve::USUAL_ROOM, |size| size.0);
        let room_bytes = most_room.min(1 << claim.room_bytes.max(LEAST_ROOM).ilog2());
        let reserve = self.plan(&title.index, room_bytes.min(title.listing.layout.size()))?;
        let needs = claim.needs.iter().take(Claim::MAX_NEEDS);
        let want = needs.map(|need| reserve.want(*need)).fold(Want::default(), Want::and);
        let link = claim.link_bps.map(|bps| BitRate::from_bps(bps as f64));
        let rate = if self.cache == Some(flow.0) {
            Ok(want.playing + want.downloading)
        } else {
            self.rate_controller.claim(flow, want, link, standing)
        };
        let lead_ms = reserve.lead().map(|lead| lead.as_millis().try_into().unwrap_or(u32::MAX));
        Ok(rate.map(|rate| Allotment { reserve_bps: rate.bps() as u64, room_bytes, lead_ms }))
    }

    fn plan(&self, index: &Index, room: u64) -> io::Result<Arc<Reserve>> {
        let (key, mut plans) = ((index.head.id, room), self.plans.lock());
        let known =
            plans.iter().rposition(|it| it.key == key).and_then(|place| plans.remove(place));
        let kept = known.unwrap_or_else(|| {
            while plans.len() >= 1024 || plans.iter().map(|it| it.frames).sum::<u64>() > KEPT_FRAMES
            {
                plans.pop_front();
            }
            Kept { key, frames: index.head.layout.frame_count().into(), reserve: Arc::default() }
        });
        let shared = Arc::clone(&kept.reserve);
        plans.push_back(kept);
        drop(plans);
        let mut reserve = shared.lock();
        if let Some(reserve) = &*reserve {
            return Ok(Arc::clone(reserve));
        }
        let planned = Reserve::new(index.timeline()?, room, &self.options);
        Ok(Arc::clone(reserve.insert(Arc::new(planned))))
    }
}
