//! Takes a snapshot of the sender once a second, and serves the status page, `/status.json`, `/metrics` and `/health`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

use fuzzycast_common::http::{self, Request, Response};
use parking_lot::Mutex;

use super::metrics;
use super::snapshot::{LineupTitle, RateSample, StatusSnapshot, TitleStatus, Traffic};
use crate::lineup::{Lineup, SenderContext};
use crate::stats::{Counter, SenderStats};

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// The number of samples in the graph: ten minutes.
const HISTORY_LEN: usize = 600;
/// In a library of more titles than this, idle titles get no row in the status or the metrics.
const MAX_IDLE_ROWS: usize = 8000;
const FILES: [(&str, &str); 4] = [
    ("/", include_str!("web/index.html")),
    ("/graph.js", include_str!("web/graph.js")),
    ("/status.css", include_str!("web/status.css")),
    ("/status.js", include_str!("web/status.js")),
];

pub(crate) struct Monitor {
    lineup: Arc<Mutex<Lineup>>,
    stats: Arc<SenderStats>,
    /// False if the sender has a secret, since the status is not encrypted and anyone can fetch it.
    show_names: bool,
    latest: Mutex<Arc<StatusSnapshot>>,
}

impl Monitor {
    /// Starts the `monitor` thread, which stops when the result is dropped.
    pub(crate) fn start(context: SenderContext) -> io::Result<Arc<Self>> {
        let SenderContext { state, network, lineup, stats } = context;
        let blank = StatusSnapshot {
            version: env!("CARGO_PKG_VERSION"),
            interface: format!("{} ({})", network.interface.name, network.interface.address),
            key: state.key().public().to_string(),
            max_rate_bps: network.max_rate.bps(),
            ..StatusSnapshot::default()
        };
        let show_names = !network.encryption.is_secret();
        let latest = Mutex::new(Arc::new(blank));
        let monitor = Arc::new(Self { lineup, stats, show_names, latest });
        monitor.take_snapshot();
        let weak = Arc::downgrade(&monitor);
        thread::Builder::new().name("monitor".into()).spawn(move || {
            loop {
                thread::sleep(REFRESH_INTERVAL);
                let Some(monitor) = weak.upgrade() else { return };
                monitor.take_snapshot();
            }
        })?;
        Ok(monitor)
    }

    fn latest(&self) -> Arc<StatusSnapshot> {
        Arc::clone(&self.latest.lock())
    }

    /// The latest snapshot, with a row added for each idle title unless the library is too large.
    fn full_snapshot(&self) -> StatusSnapshot {
        let mut snapshot = StatusSnapshot::clone(&self.latest());
        let lineup = self.lineup.lock();
        let titles = if lineup.title_count <= MAX_IDLE_ROWS { lineup.titles() } else { vec![] };
        drop(lineup);
        let active: HashSet<_> = snapshot.titles.iter().map(|row| row.id.clone()).collect();
        let now = self.stats.clock.now();
        let groups = group_portions(titles);
        let rows = groups.iter().map(|portions| TitleStatus::of(now, portions, self.show_names));
        snapshot.titles.extend(rows.filter(|row| !active.contains(&row.id)));
        snapshot.titles.sort_by(|a, b| (&a.name, a.retired).cmp(&(&b.name, b.retired)));
        snapshot
    }

    /// Takes a new snapshot, with a row for each active title.
    pub(crate) fn take_snapshot(&self) {
        let last = self.latest();
        let now = self.stats.clock.now();
        let seconds = (now.as_secs_f64() - last.uptime_s).max(1e-3);
        let lineup = self.lineup.lock();
        let active = lineup.active_titles();
        let title_count = lineup.title_count;
        drop(lineup);
        let before: HashMap<_, _> = last.titles.iter().map(|row| (&row.id, row.traffic)).collect();
        let mut titles = Vec::new();
        let mut total = Traffic::default();
        for portions in group_portions(active) {
            let mut row = TitleStatus::of(now, &portions, self.show_names);
            let sent = portions.iter().map(|(title, _)| title.counters.take_sent());
            let sent = sent.fold([0; 2], |sum, sent| [sum[0] + sent[0], sum[1] + sent[1]]);
            let previous = before.get(&row.id).copied().unwrap_or_default();
            row.traffic.update_rates(&previous, sent, seconds);
            total.add_demand(&row.traffic);
            titles.push(row);
        }
        total.add_counters(&self.stats.counters);
        let rates = total.update_rates(&last.total, self.stats.counters.take_sent(), seconds);
        let [multicast_bps, unicast_bps] = rates.map(|bps| bps as u64);
        let oldest_kept = last.history.len().saturating_sub(HISTORY_LEN - 1);
        let mut history = last.history[oldest_kept..].to_vec();
        // A rate that is measured over a very short interval would be a spike in the graph.
        if seconds >= REFRESH_INTERVAL.as_secs_f64() / 2.0 || history.is_empty() {
            let bound_bps = total.bound_bps as u64;
            history.push(RateSample { multicast_bps, unicast_bps, bound_bps });
        }
        *self.latest.lock() = Arc::new(StatusSnapshot {
            interface: last.interface.clone(),
            key: last.key.clone(),
            uptime_s: now.as_secs_f64(),
            trouble: self.stats.trouble(),
            indexing: *self.stats.indexing.lock(),
            headroom_bps: self.stats.headroom_bps.load(Relaxed) as f64,
            total,
            shed_frames: self.stats.counters.get(Counter::ShedFrames),
            title_count,
            titles,
            history,
            ..*last
        });
    }

    pub(crate) fn respond(&self, request: &Request) -> Response {
        http::respond_from_site(request, &FILES, |path| match path {
            "/status.json" => Some(http::respond_json(&self.full_snapshot())),
            "/metrics" => Some(metrics::page(&self.full_snapshot(), &self.stats).respond()),
            "/health" => Some(http::respond_with_health(self.stats.trouble().as_deref())),
            _ => None,
        })
    }
}

/// One group for each film, and one for each story with its portions in order. Subtitles are left out.
fn group_portions(mut titles: Vec<LineupTitle>) -> Vec<Vec<LineupTitle>> {
    titles.retain(|(title, _)| !title.listing.is_subtitles());
    let group_and_index = |(title, retired): &LineupTitle| match &title.listing.part {
        Some(portion) => ((*retired, portion.first), portion.index),
        None => ((*retired, title.listing.id), Default::default()),
    };
    titles.sort_by_key(group_and_index);
    titles.chunk_by(|a, b| group_and_index(a).0 == group_and_index(b).0).map(Vec::from).collect()
}
