//! The sender's `/metrics`.

use fuzzycast_common::http::{Labels, Metrics};

use super::report::{Figures, Report};
use crate::stats::{Counter, SenderStats};

const COUNTS: [(Counter, &str, &str); 6] = [
    (Counter::MulticastBytes, "multicast_bytes_total", "Bytes multicast, with all headers."),
    (Counter::UnicastBytes, "unicast_bytes_total", "Bytes sent to viewers by HTTP."),
    (Counter::Repairs, "repairs_total", "Requests that mended a broadcast that was being watched."),
    (Counter::LateFrames, "late_frames_total", "Frames that left later than they were due."),
    (Counter::ShedFrames, "shed_frames_total", "Requested frames that there was no room to send."),
    (Counter::SendErrors, "send_errors_total", "Bursts that could not be read or sent."),
];

type Figure = fn(&Figures) -> f64;

/// Prometheus counts in bytes.
const DEMAND: [(&str, &str, Figure); 3] = [
    ("viewers", "Viewers that the sender knows of.", |it| it.viewers as f64),
    ("bound_bytes_per_second", "The least rate that could serve them.", |it| it.bound_bps / 8.0),
    ("all_unicast_bytes_per_second", "The rate of a stream for each.", |it| {
        it.all_unicast_bps / 8.0
    }),
];
const SENT: [(&str, &str, Figure); 2] = [
    ("multicast_bytes_total", "Bytes of a title multicast.", |it| it.multicast_bytes as f64),
    ("unicast_bytes_total", "Bytes of a title sent by HTTP.", |it| it.unicast_bytes as f64),
];

pub(super) fn page(report: &Report, stats: &SenderStats) -> Metrics {
    let (mut page, count) = (Metrics::new("fuzzycast_sender"), |it| stats.counters.get(it) as f64);
    page.single("healthy", "1 if every title can be watched.", stats.trouble().is_none().into());
    page.single("uptime_seconds", "Time since the sender started.", report.uptime_s);
    page.single(
        "max_rate_bytes_per_second",
        "The cap on all that is sent.",
        report.max_rate_bps / 8.0,
    );
    page.single(
        "headroom_bytes_per_second",
        "What is left for newcomers who share nothing.",
        report.headroom_bps / 8.0,
    );
    page.single("titles", "Titles on the air, retired ones included.", report.title_count as f64);
    page.single(
        "indexing_files",
        "Files that are still to be indexed.",
        report.indexing.files as f64,
    );
    page.single(
        "indexing_bytes",
        "What is still to be read of them.",
        report.indexing.bytes as f64,
    );
    for (which, name, help) in COUNTS {
        page.single(name, help, count(which));
    }
    let refusals: [(Labels<'_>, _); 2] = [
        (&[("request", "lease")], count(Counter::RefusedLeases)),
        (&[("request", "flow")], count(Counter::RefusedFlows)),
    ];
    page.family("refusals_total", "Viewers' requests that were turned down.", refusals);
    for (name, help, figure) in DEMAND {
        page.single(name, help, figure(&report.total));
    }
    let rows = report.titles.iter();
    let labels: Vec<_> = rows
        .clone()
        .map(|it| [("title", &*it.name), ("id", &it.id), ("scheme", &it.scheme)])
        .collect();
    for (name, help, figure) in DEMAND.into_iter().chain(SENT) {
        let samples = labels.iter().zip(rows.clone());
        let samples = samples.map(|(labels, row)| (&labels[..], figure(&row.figures)));
        page.family(&format!("title_{name}"), help, samples);
    }
    page
}
