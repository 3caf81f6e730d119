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

use super::Governor;
use crate::flow::{FlowOptions, Full, Reserve, Want};
use crate::library::Index;

/// Without `--client-buffer`, a viewer is sent no more than this ahead of play.
const USUAL_ROOM: u64 = 256 << 20;
const LEAST_ROOM: u64 = 64 << 10;
/// Plans are kept for this many frames in all, which is about 170 MB and forty films.
const KEPT_FRAMES: u64 = 3_000_000;

pub(crate) struct Claims {
    pub(super) governor: Arc<Governor>,
    options: FlowOptions,
    most_room: u64,
    /// A cache, whose viewers cost the sender little and so need no reserves.
    cache: Option<IpAddr>,
    /// The last used come last.
    plans: Mutex<VecDeque<Kept>>,
}

struct Kept {
    /// The title, and the room.
    key: (TitleId, u64),
    frames: u64,
    reserve: Arc<Reserve>,
}

impl Claims {
    pub(crate) fn new(
        governor: Arc<Governor>,
        options: FlowOptions,
        buffer: Option<u64>,
        cache: Option<IpAddr>,
    ) -> Self {
        Self {
            governor,
            options,
            most_room: buffer.unwrap_or(USUAL_ROOM),
            cache,
            plans: Mutex::default(),
        }
    }

    pub(super) fn answer(
        &self,
        flow: (IpAddr, LeaseId),
        index: &Index,
        claim: &Claim,
        standing: BitRate,
    ) -> io::Result<Result<Allotment, Full>> {
        // Rounding down lets viewers share plans.
        let room_bytes = self.most_room.min(1 << claim.room_bytes.max(LEAST_ROOM).ilog2());
        let reserve = self.plan(index, room_bytes.min(index.layout.size()))?;
        let needs = claim.needs.iter().take(Claim::MAX_NEEDS);
        let want = needs.map(|need| reserve.want(*need)).fold(Want::default(), Want::and);
        let link = claim.link_bps.map(|bps| BitRate::from_bps(bps as f64));
        let rate = if self.cache == Some(flow.0) {
            Ok(want.playing + want.downloading)
        } else {
            self.governor.claim(flow, want, link, standing)
        };
        let lead_ms = reserve.lead().map(|lead| lead.as_millis().try_into().unwrap_or(u32::MAX));
        Ok(rate.map(|rate| Allotment { reserve_bps: rate.bps() as u64, room_bytes, lead_ms }))
    }

    /// It plans under the lock, so that a hall that presses play makes one plan and not hundreds.
    fn plan(&self, index: &Index, room: u64) -> io::Result<Arc<Reserve>> {
        let (key, mut plans) = ((index.id, room), self.plans.lock());
        let known = plans.iter().position(|it| it.key == key).and_then(|place| plans.remove(place));
        let reserve = match known {
            Some(kept) => kept.reserve,
            None => Arc::new(Reserve::new(index.timeline()?, room, &self.options)),
        };
        while plans.len() >= 1024 || plans.iter().map(|it| it.frames).sum::<u64>() > KEPT_FRAMES {
            plans.pop_front();
        }
        plans.push_back(Kept {
            key,
            frames: index.layout.frame_count().into(),
            reserve: Arc::clone(&reserve),
        });
        Ok(reserve)
    }
}
