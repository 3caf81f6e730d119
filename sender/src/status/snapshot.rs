//! The state of a sender at one moment, as `/status.json` gives it.

use std::collections::HashMap;
use std::sync::Arc;

use fuzzycast_common::units::{BitRate, Moment};
use serde::Serialize;

use crate::stats::{Counter, Counters, Indexing};
use crate::title::Title;

/// A title, and whether it is retired.
pub(super) type LineupTitle = (Arc<Title>, bool);

#[derive(Clone, Debug, Default, Serialize)]
pub(super) struct StatusSnapshot {
    pub(super) version: &'static str,
    pub(super) interface: String,
    pub(super) key: String,
    pub(super) uptime_s: f64,
    pub(super) trouble: Option<String>,
    pub(super) indexing: Indexing,
    pub(super) max_rate_bps: f64,
    /// The rate that is left for new viewers that share no multicast.
    pub(super) headroom_bps: f64,
    pub(super) total: Traffic,
    pub(super) shed_frames: u64,
    /// The number of films and stories, retired ones included.
    pub(super) title_count: usize,
    pub(super) titles: Vec<TitleStatus>,
    /// One sample a second, the oldest first.
    pub(super) history: Vec<RateSample>,
}

/// The rates of the whole sender during one second.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct RateSample {
    pub(super) multicast_bps: u64,
    pub(super) unicast_bps: u64,
    pub(super) bound_bps: u64,
}

/// One row of the status page: a film, or all the portions of a story.
#[derive(Clone, Debug, Serialize)]
pub(super) struct TitleStatus {
    pub(super) name: String,
    pub(super) id: String,
    pub(super) scheme: String,
    pub(super) retired: bool,
    /// Whether the title needs no lease, and so may have viewers that the sender cannot count.
    pub(super) open_to_listeners: bool,
    #[serde(flatten)]
    pub(super) traffic: Traffic,
}

/// The viewers, rates and counts of one title, or of the whole sender.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Traffic {
    pub(super) viewers: usize,
    /// This rate and the next are moving averages; see [`Self::update_rates`].
    pub(super) multicast_bps: f64,
    pub(super) unicast_bps: f64,
    /// The lowest rate at which any scheme could serve these viewers.
    pub(super) bound_bps: f64,
    /// The rate that a separate stream for each viewer would take.
    pub(super) all_unicast_bps: f64,
    pub(super) multicast_bytes: u64,
    pub(super) unicast_bytes: u64,
    pub(super) repairs: u64,
    pub(super) refusals: u64,
    pub(super) late_frames: u64,
}

impl Traffic {
    pub(super) fn add_counters(&mut self, counters: &Counters) {
        self.multicast_bytes += counters.get(Counter::MulticastBytes);
        self.unicast_bytes += counters.get(Counter::UnicastBytes);
        self.repairs += counters.get(Counter::Repairs);
        self.refusals += counters.get(Counter::RefusedLeases) + counters.get(Counter::RefusedFlows);
        self.late_frames += counters.get(Counter::LateFrames);
    }

    pub(super) fn add_demand(&mut self, other: &Self) {
        self.viewers += other.viewers;
        self.bound_bps += other.bound_bps;
        self.all_unicast_bps += other.all_unicast_bps;
    }

    /// Sets the moving averages from those in `last`, and from the `[multicast, unicast]` bytes sent in the `seconds`
    /// since then. Returns the two bit rates of that interval alone.
    pub(super) fn update_rates(&mut self, last: &Self, sent: [u64; 2], seconds: f64) -> [f64; 2] {
        /// The averages' time constant. A title's frames are sent unevenly, so one second's rate says little.
        const WINDOW_S: f64 = 5.0;
        let rates = sent.map(|bytes| bytes as f64 * 8.0 / seconds);
        let mean = |old: f64, new: f64| (old + (new - old) * (seconds / WINDOW_S).min(1.0)).floor();
        self.multicast_bps = mean(last.multicast_bps, rates[0]);
        self.unicast_bps = mean(last.unicast_bps, rates[1]);
        rates
    }
}

impl TitleStatus {
    /// The row of a film, or of a story's portions in order. Its moving averages are left at zero.
    pub(super) fn of(now: Moment, portions: &[LineupTitle], show_name: bool) -> Self {
        let mut traffic = Traffic::default();
        let mut story_viewers = HashMap::new();
        for (title, _) in portions {
            let viewers = title.viewers.count_by_address(now);
            traffic.add_counters(&title.counters);
            traffic.bound_bps += lower_bound(title, viewers.values().sum()).bps();
            // A viewer of a story holds leases on several portions, so take each address's highest count, not the sum.
            for (address, count) in viewers {
                story_viewers.entry(address).and_modify(|it| *it = count.max(*it)).or_insert(count);
            }
        }
        let (first, retired) = &portions[0];
        let listing = &first.listing;
        traffic.viewers = story_viewers.values().sum();
        traffic.all_unicast_bps = listing.mean_rate().bps() * traffic.viewers as f64;
        Self {
            name: if show_name { listing.name.clone() } else { format!("{:.8}", listing.id) },
            id: listing.id.to_string(),
            scheme: listing.scheme.to_string(),
            retired: *retired,
            open_to_listeners: !first.is_leased(),
            traffic,
        }
    }
}

/// The lowest mean rate that could serve a title. An always-on title must allow for a new viewer at every moment. A
/// leased one is taken to have a constant rate, and `viewers` arrivals per duration (Zhao, Eager and Vernon, eq. 2).
fn lower_bound(title: &Title, viewers: usize) -> BitRate {
    let Title { listing, bound, .. } = title;
    if !title.is_leased() {
        return *bound;
    }
    let viewers = viewers as f64;
    let relative_wait = listing.wait.as_secs_f64() / listing.duration.as_secs_f64();
    listing.mean_rate() * (viewers / (viewers * relative_wait + 1.0)).ln_1p()
}
