//! The sender's cost under `demand` with thousands of leases, from a cold page cache.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::ByteSize;
use fuzzycast_tests::{BenchResults, RunCost, TestBed, check_growth};

use crate::fixtures::{drop_page_cache, fill_library};
use crate::generators::{self, ARRIVALS, STAY};

pub(crate) fn run(results: &mut BenchResults) {
    let bed = TestBed::on_lan(2);
    fill_library(&bed, 20, 100);
    // All the leases come from one address. The sender allows that many only from a `--cache`.
    let sender = bed.broadcast("--bitrate 4M --max-rate 8G --cache 10.88.0.2:8701");
    let ids = bed.title_ids(1, "");
    drop_page_cache(&bed);
    let crowd = generators::start(&bed, 1, &format!("leases {} {}", bed.port, ids.join(" ")));
    // Measure once around the time when a tenth of the viewers have come, and again in the steady state.
    sleep(STAY / 20);
    let few = RunCost::of_sending(&bed, &sender, STAY.as_secs() / 10);
    sleep(STAY * 17 / 20 + Duration::from_secs(5));
    let many = RunCost::of_sending(&bed, &sender, STAY.as_secs() / 10);
    assert!(crowd.is_running() && crowd.log().is_empty(), "{}", crowd.log());

    let leases = bed.metric("viewers");
    let what = format!("leases on 20 titles at 4 Mb/s, with {ARRIVALS} arrivals a second");
    results.check(&what, leases, "5,000", leases >= 5000.0);
    results.note("  the sender", format_args!("{many}, {}", ByteSize(many.memory)));
    let missed = bed.metric("late_frames_total") + bed.metric("shed_frames_total");
    results.expect_none("  late or shed frames", missed);
    check_growth(results, "  beside 500 leases", few, many);
}
