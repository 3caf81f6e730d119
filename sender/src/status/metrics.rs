//! The sender's `/metrics`, in Prometheus's text format. By its convention, rates are in bytes a second.

use fuzzycast_common::http::{Labels, Metrics};

use super::snapshot::{StatusSnapshot, Traffic};
use crate::stats::{Counter, SenderStats};

/// Each counter of the whole sender, with its metric's name and help text.
const COUNTER_METRICS: [(Counter, &str, &str); 6] = [
    (Counter::MulticastBytes, "multicast_bytes_total", "Bytes multicast, with all headers."),
    (Counter::UnicastBytes, "unicast_bytes_total", "Bytes sent to viewers by HTTP."),
    (Counter::Repairs, "repairs_total", "Requests that repaired a broadcast while it was watched."),
    (Counter::LateFrames, "late_frames_total", "Frames that left later than they were due."),
    (Counter::ShedFrames, "shed_frames_total", "Requested frames that there was no room to send."),
    (Counter::SendErrors, "send_errors_total", "Bursts that could not be read or sent."),
];

/// A metric's name, its help text, and how to get its value.
type TrafficMetric = (&'static str, &'static str, fn(&Traffic) -> f64);

/// Given for the whole sender, and with the prefix `title_` for each title.
const DEMAND_METRICS: [TrafficMetric; 3] = [
    ("viewers", "Viewers that the sender knows of.", |it| it.viewers as f64),
    ("bound_bytes_per_second", "The least rate that could serve them.", |it| it.bound_bps / 8.0),
    ("all_unicast_bytes_per_second", "The rate of a stream for each.", |it| {
        it.all_unicast_bps / 8.0
    }),
];
const TITLE_METRICS: [TrafficMetric; 2] = [
    ("multicast_bytes_total", "Bytes of a title multicast.", |it| it.multicast_bytes as f64),
    ("unicast_bytes_total", "Bytes of a title sent by HTTP.", |it| it.unicast_bytes as f64),
];

pub(super) fn page(snapshot: &StatusSnapshot, stats: &SenderStats) -> Metrics {
    let StatusSnapshot { max_rate_bps, headroom_bps, title_count, indexing, .. } = *snapshot;
    let count = |counter| stats.counters.get(counter) as f64;
    let mut page = Metrics::new("fuzzycast_sender");
    page.single("healthy", "1 if every title can be watched.", stats.trouble().is_none().into());
    page.single("uptime_seconds", "Time since the sender started.", snapshot.uptime_s);
    page.single("max_rate_bytes_per_second", "The cap on all that is sent.", max_rate_bps / 8.0);
    let help = "What is left for newcomers who share nothing.";
    page.single("headroom_bytes_per_second", help, headroom_bps / 8.0);
    page.single("titles", "Titles on offer, retired ones included.", title_count as f64);
    page.single("indexing_files", "Files that are still to be indexed.", indexing.files as f64);
    page.single("indexing_bytes", "What is still to be read of them.", indexing.bytes as f64);
    for (counter, name, help) in COUNTER_METRICS {
        page.single(name, help, count(counter));
    }
    let refusals: [(Labels<'_>, _); 2] = [
        (&[("request", "lease")], count(Counter::RefusedLeases)),
        (&[("request", "flow")], count(Counter::RefusedFlows)),
    ];
    page.family("refusals_total", "Viewers' requests that were turned down.", refusals);
    for (name, help, value) in DEMAND_METRICS {
        page.single(name, help, value(&snapshot.total));
    }
    let rows = snapshot.titles.iter();
    let labels = rows.map(|it| [("title", &*it.name), ("id", &it.id), ("scheme", &it.scheme)]);
    let titles: Vec<_> = labels.zip(&snapshot.titles).collect();
    for (name, help, value) in DEMAND_METRICS.into_iter().chain(TITLE_METRICS) {
        let samples = titles.iter().map(|(labels, title)| (&labels[..], value(&title.traffic)));
        page.family(&format!("title_{name}"), help, samples);
    }
    page
}
