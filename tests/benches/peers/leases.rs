//! `demand` under a crowd of leases, from a cold page cache.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::ByteSize;
use fuzzycast_tests::{Cost, Sheet, Stage, check_growth};

use crate::fixtures::{chill, fill_library};
use crate::roles::{self, ARRIVALS, STAY};

pub(crate) fn run(sheet: &mut Sheet) {
    let stage = Stage::on_lan(2);
    fill_library(&stage, 20, 100);
    // All the leases come from one address, which only a cache's may.
    let sender = stage.broadcast("--bitrate 4M --max-rate 8G --cache 10.88.0.2:8701");
    let titles = stage.receive(1, "list --json").finish().json();
    let ids = titles.as_array().unwrap().iter().map(|title| title["id"].as_str().unwrap());
    chill(&stage);
    let args = format!("leases {} {}", stage.port, ids.collect::<Vec<_>>().join(" "));
    let crowd = roles::start(&stage, 1, &args);
    sleep(STAY / 20);
    let few = Cost::of_sending(&stage, &sender, STAY.as_secs() / 10);
    sleep(STAY * 17 / 20 + Duration::from_secs(5));
    let many = Cost::of_sending(&stage, &sender, STAY.as_secs() / 10);
    assert!(crowd.is_running() && crowd.log().is_empty(), "{}", crowd.log());

    let leases = stage.metric("viewers");
    let what = format!("leases on 20 titles at 4 Mb/s, with {ARRIVALS} arrivals a second");
    sheet.check(&what, leases, "5,000", leases >= 5000.0);
    sheet.note("  the sender", format_args!("{many}, {}", ByteSize(many.memory)));
    sheet.expect_none(
        "  late or shed frames",
        stage.metric("late_frames_total") + stage.metric("shed_frames_total"),
    );
    check_growth(sheet, "  beside 500 leases", few, many);
}
