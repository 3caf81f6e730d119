//! The gateway's `/metrics`.

use fuzzycast_common::http::{Labels, Metrics, Response, StatusCode, respond_text};

use crate::receiver::Receiver;

pub(super) fn respond(receiver: &Receiver) -> Response {
    let report = match receiver.report() {
        Ok(report) => report,
        Err(error) => return respond_text(StatusCode::SERVICE_UNAVAILABLE, error),
    };
    let mut page = Metrics::new("fuzzycast_gateway");
    let mut single = |name, help, value: u64| page.single(name, help, value as f64);
    single("senders", "Senders that are heard.", receiver.contacts().len() as u64);
    single("readers", "Players' requests that are being served.", report.readers as u64);
    single("stalls_total", "Times that play had to stop.", report.stalls);
    let help = "Bytes of titles that multicast brought.";
    single("multicast_bytes_total", help, report.multicast_bytes);
    single("unicast_bytes_total", "Bytes of titles that were fetched.", report.unicast_bytes);
    single("heard_bytes_total", "All multicast heard, repeats and parity too.", report.heard_bytes);
    single("disk_writes_total", "Batches written to spill files.", report.disk_writes);
    single("disk_reads_total", "Batches read back.", report.disk_reads);
    page.single("stalled_seconds_total", "Time that play waited for frames.", report.stalled_s);
    let drops: [(Labels<'_>, _); 5] = [
        (&[("reason", "host_overflow")], report.host_overflows),
        (&[("reason", "store_overrun")], report.drops.store_overruns),
        (&[("reason", "foreign")], report.drops.foreign_packets),
        (&[("reason", "malformed")], report.drops.malformed_packets),
        (&[("reason", "bad_signature")], report.drops.bad_signatures),
    ];
    let drops = drops.map(|(labels, count)| (labels, count as f64));
    page.family("drops_total", "Packets and frames that were thrown away.", drops);
    page.respond()
}
