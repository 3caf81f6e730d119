//! The state of a sender at one moment, as `/status.json` gives it.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use fuzzycast_common::units::{BitRate, Moment};
use serde::Serialize;

use crate::stats::{Counter, Counters, Indexing};
use crate::title::Title;

#[derive(Clone, Debug, Default, Serialize)]
pub(super) struct Report {
    pub(super) version: &'static str,
    pub(super) interface: String,
    pub(super) key: String,
    pub(super) uptime_s: f64,
    pub(super) trouble: Option<String>,
    pub(super) indexing: Indexing,
    pub(super) max_rate_bps: f64,
    /// What is left for newcomers who share nothing.
    pub(super) headroom_bps: f64,
    pub(super) total: Figures,
    pub(super) shed_frames: u64,
    /// Retired ones included.
    pub(super) title_count: usize,
    pub(super) titles: Vec<Row>,
    /// One for each second, the latest last.
    pub(super) history: VecDeque<Point>,
}

/// One second of the whole sender, in whole bits a second.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Point {
    pub(super) multicast_bps: u64,
    pub(super) unicast_bps: u64,
    pub(super) bound_bps: u64,
}

/// A film, or all of a story.
#[derive(Clone, Debug, Serialize)]
pub(super) struct Row {
    pub(super) name: String,
    pub(super) id: String,
    pub(super) scheme: String,
    pub(super) retired: bool,
    /// Whether it may have viewers of whom the sender knows nothing.
    pub(super) open_to_listeners: bool,
    #[serde(flatten)]
    pub(super) figures: Figures,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Figures {
    pub(super) viewers: usize,
    /// Over the last ten seconds or so.
    pub(super) multicast_bps: f64,
    pub(super) unicast_bps: f64,
    /// The least that could serve this many viewers, and what a stream for each would take.
    pub(super) bound_bps: f64,
    pub(super) all_unicast_bps: f64,
    pub(super) multicast_bytes: u64,
    pub(super) unicast_bytes: u64,
    pub(super) repairs: u64,
    pub(super) refusals: u64,
    pub(super) late_frames: u64,
}

impl Figures {
    pub(super) fn add_counts(&mut self, counters: &Counters) {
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

    /// Sets the rates from those of `seconds` ago, and from the bytes multicast and unicast since. Returns the
    /// rates of that time alone.
    pub(super) fn follow(&mut self, last: &Self, sent: [u64; 2], seconds: f64) -> [f64; 2] {
        /// A title's frames come in lumps, so its rate is a moving mean over about this long.
        const MEMORY_S: f64 = 5.0;
        let rates = sent.map(|bytes| bytes as f64 * 8.0 / seconds);
        let mean = |old: f64, new: f64| (old + (new - old) * (seconds / MEMORY_S).min(1.0)).floor();
        self.multicast_bps = mean(last.multicast_bps, rates[0]);
        self.unicast_bps = mean(last.unicast_bps, rates[1]);
        rates
    }
}

impl Row {
    /// From a film, or from a story's portions in order. It has no rates yet.
    pub(super) fn of(now: Moment, portions: &[(Arc<Title>, bool)], show_name: bool) -> Self {
        let (mut figures, mut census) = (Figures::default(), HashMap::new());
        for (title, _) in portions {
            let here = title.viewers.census(now);
            figures.add_counts(&title.counters);
            figures.bound_bps += bound(title, here.values().sum()).bps();
            // A viewer of a story holds a lease on each portion that it listens to.
            for (address, viewers) in here {
                census.entry(address).and_modify(|it| *it = viewers.max(*it)).or_insert(viewers);
            }
        }
        let (Title { listing, .. }, retired) = (&*portions[0].0, portions[0].1);
        figures.viewers = census.values().sum();
        figures.all_unicast_bps = listing.mean_rate().bps() * figures.viewers as f64;
        Self {
            name: if show_name { listing.name.clone() } else { format!("{:.8}", listing.id) },
            id: listing.id.to_string(),
            scheme: listing.scheme.to_string(),
            retired,
            open_to_listeners: !listing.pickup.leased,
            figures,
        }
    }
}

/// For a title that is always on the air, the bound for viewers at every moment. For any other, that
/// of a constant-rate title with as many arrivals in each play time as it has viewers now (Zhao,
/// Eager and Vernon, equation 2).
fn bound(title: &Title, viewers: usize) -> BitRate {
    let (listing, viewers) = (&title.listing, viewers as f64);
    let waits = listing.wait.as_secs_f64() / listing.duration.as_secs_f64();
    match listing.pickup.leased {
        true => listing.mean_rate() * (viewers / (viewers * waits + 1.0)).ln_1p(),
        false => title.bound,
    }
}
