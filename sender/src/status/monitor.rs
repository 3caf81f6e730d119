//! Looks at the sender once a second, and answers the operator's URLs.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

use fuzzycast_common::http::{
    Request, Response, respond_from_site, respond_json, respond_with_health,
};
use fuzzycast_common::keys::PublicKey;
use parking_lot::Mutex;

use super::metrics;
use super::report::{Figures, Point, Report, Row};
use crate::config::Network;
use crate::lineup::Lineup;
use crate::stats::{Counter, SenderStats};
use crate::title::Title;

const EVERY: Duration = Duration::from_secs(1);
/// The graph shows ten minutes.
const POINTS: usize = 600;
/// In a library of more titles than this, only those in use are reported one by one.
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
    /// Anyone can ask for the status, so a secret's names stay out of it.
    show_names: bool,
    latest: Mutex<Arc<Report>>,
}

impl Monitor {
    /// Starts its thread, which stops when the result is dropped.
    pub(crate) fn start(
        network: &Network,
        key: PublicKey,
        lineup: Arc<Mutex<Lineup>>,
        stats: Arc<SenderStats>,
    ) -> io::Result<Arc<Self>> {
        let blank = Report {
            version: env!("CARGO_PKG_VERSION"),
            interface: format!("{} ({})", network.interface.name, network.interface.address),
            key: key.to_string(),
            max_rate_bps: network.max_rate.bps(),
            ..Report::default()
        };
        let (show_names, latest) = (!network.encryption.is_secret(), Mutex::new(Arc::new(blank)));
        let monitor = Arc::new(Self { lineup, stats, show_names, latest });
        monitor.look();
        let weak = Arc::downgrade(&monitor);
        thread::Builder::new().name("monitor".into()).spawn(move || {
            loop {
                thread::sleep(EVERY);
                let Some(monitor) = weak.upgrade() else { return };
                monitor.look();
            }
        })?;
        Ok(monitor)
    }

    fn latest(&self) -> Arc<Report> {
        Arc::clone(&self.latest.lock())
    }

    /// The latest report with a row for each idle title too, unless there are too many.
    fn whole_report(&self) -> Report {
        let mut report = Report::clone(&self.latest());
        let lineup = self.lineup.lock();
        let titles =
            if lineup.title_count() <= MAX_IDLE_ROWS { lineup.titles() } else { Vec::new() };
        drop(lineup);
        let active: HashSet<_> = report.titles.iter().map(|row| row.id.clone()).collect();
        let now = self.stats.clock.now();
        let rows = by_title(titles).into_iter().map(|it| Row::of(now, &it, self.show_names));
        report.titles.extend(rows.filter(|row| !active.contains(&row.id)));
        report.titles.sort_by(|a, b| (&a.name, a.retired).cmp(&(&b.name, b.retired)));
        report
    }

    /// Makes a new report, with a row for each active title. The thread does so once a second.
    pub(crate) fn look(&self) {
        let (last, now) = (self.latest(), self.stats.clock.now());
        let seconds = (now.as_secs_f64() - last.uptime_s).max(1e-3);
        let lineup = self.lineup.lock();
        let (titles, title_count) = (lineup.active_titles(), lineup.title_count());
        drop(lineup);
        let before: HashMap<_, _> = last.titles.iter().map(|row| (&row.id, row.figures)).collect();
        let (mut rows, mut total) = (Vec::new(), Figures::default());
        for portions in by_title(titles) {
            let mut row = Row::of(now, &portions, self.show_names);
            let sent = portions.iter().map(|(title, _)| title.counters.take_sent());
            let sent = sent.fold([0; 2], |sum, sent| [sum[0] + sent[0], sum[1] + sent[1]]);
            row.figures.follow(&before.get(&row.id).copied().unwrap_or_default(), sent, seconds);
            total.add_demand(&row.figures);
            rows.push(row);
        }
        total.add_counts(&self.stats.counters);
        let rates = total.follow(&last.total, self.stats.counters.take_sent(), seconds);
        let [multicast_bps, unicast_bps] = rates.map(|bps| bps as u64);
        let point = Point { multicast_bps, unicast_bps, bound_bps: total.bound_bps as u64 };
        // A rate over a moment would be a spike in the graph.
        let point =
            (seconds >= EVERY.as_secs_f64() / 2.0 || last.history.is_empty()).then_some(point);
        let kept = last.history.iter().skip(last.history.len().saturating_sub(POINTS - 1));
        *self.latest.lock() = Arc::new(Report {
            interface: last.interface.clone(),
            key: last.key.clone(),
            uptime_s: now.as_secs_f64(),
            trouble: self.stats.trouble(),
            indexing: *self.stats.indexing.lock(),
            headroom_bps: self.stats.headroom_bps.load(Relaxed) as f64,
            total,
            shed_frames: self.stats.counters.get(Counter::ShedFrames),
            title_count,
            titles: rows,
            history: kept.copied().chain(point).collect(),
            ..*last
        });
    }

    pub(crate) fn answer(&self, request: &Request) -> Response {
        respond_from_site(request, &FILES, |path| match path {
            "/status.json" => Some(respond_json(&self.whole_report())),
            "/metrics" => Some(metrics::page(&self.whole_report(), &self.stats).respond()),
            "/health" => Some(respond_with_health(self.stats.trouble().as_deref())),
            _ => None,
        })
    }
}

/// Each film by itself, and each story's portions together and in order. Subtitles are left out.
fn by_title(mut titles: Vec<(Arc<Title>, bool)>) -> Vec<Vec<(Arc<Title>, bool)>> {
    titles.retain(|(title, _)| !title.listing.is_subtitles());
    let place = |(title, retired): &(Arc<Title>, bool)| {
        let part = title.listing.part.as_ref().map(|part| (part.first, part.index));
        let (first, index) = part.unwrap_or((title.listing.id, Default::default()));
        ((*retired, first), index)
    };
    titles.sort_by_key(place);
    titles.chunk_by(|a, b| place(a).0 == place(b).0).map(<[_]>::to_vec).collect()
}
