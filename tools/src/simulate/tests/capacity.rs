//! A full sender, a slow port, and a class that presses play together.

use super::*;

#[test]
fn a_full_sender_refuses_newcomers_and_nobody_whom_it_admits_stalls() {
    let real = " --instant --speed 1,1.5,2 --leave 30%";
    for more in ["", " --instant", " --scheme merge", " --scheme hybrid", real] {
        let args = format!("10m@1M --arrivals 300 --viewers 600 --max-rate 10M{more}");
        let summary = simulate(&args);
        assert!((301..570).contains(&summary.refused_viewers), "{args}: {summary:?}");
        assert!(summary.stalled_viewers == 0 && summary.wire_bps < 10e6, "{args}: {summary:?}");
    }
}

#[test]
fn a_class_that_presses_play_together_shares_its_opening() {
    for more in ["", " --speed 1"] {
        let summary = simulate(&format!("1m@4M --instant --arrivals 1800 --viewers 300{more}"));
        assert!(summary.peak_bps <= 30.0 * summary.stream_bps, "{summary:?}");
        assert!(summary.stalled_viewers == 0 && summary.start_delay_s <= 1.0, "{summary:?}");
    }
}

#[test]
fn viewers_who_come_a_second_apart_share_most_of_their_openings_and_start_at_once() {
    let summary = simulate("4m@1M --instant --arrivals 200 --viewers 800");
    // In streams: 200 viewers in each 240 s, who would each fetch the first 5 s alone.
    let unshared = 5.0 * 200.0 / 240.0;
    assert!(summary.unicast_ratio * 200.0 < unshared / 2.0, "{summary:?}");
    assert!(summary.stalled_viewers == 0 && summary.start_delay_s <= 1.0, "{summary:?}");
}

#[test]
fn viewers_behind_slow_ports_still_share_and_never_stall() {
    let summary = simulate("20m@4M --arrivals 100 --viewers 150 --link-rate 12M");
    assert_eq!(summary.stalled_viewers, 0);
    assert!(streams(&summary) <= 6.3 && summary.dropped_ratio < 0.01, "{summary:?}");
}

#[test]
fn no_scheme_stalls_a_viewer_whose_port_is_little_faster_than_the_title() {
    for scheme in ["demand", "fuzzycast", "hybrid", "merge", "opb", "opb --stop-idle"] {
        for port in ["6M", "10M"] {
            let audience = "3m@4M --arrivals 60 --viewers 30 --instant";
            let summary = simulate(&format!("{audience} --scheme {scheme} --link-rate {port}"));
            assert_eq!(summary.stalled_viewers, 0, "{scheme} at {port}: {summary:?}");
        }
    }
}

#[test]
fn fetches_keep_up_with_a_title_whose_frames_are_shorter_than_two_round_trips() {
    let summary = simulate("1m@40M --arrivals 10 --viewers 30 --instant --link-rate 100M");
    assert!(summary.stalled_viewers == 0 && summary.dropped_ratio < 0.05, "{summary:?}");
}

#[test]
fn a_viewer_whose_port_is_slower_than_the_title_is_seen_to_stall() {
    assert_eq!(simulate("1m@4M --viewers 1 --instant --link-rate 3.5M").stalled_viewers, 1);
}

#[test]
fn random_loss_is_not_taken_for_congestion() {
    for port in ["16M", "1G"] {
        let audience = "5m@4M --arrivals 20 --viewers 20";
        let summary = simulate(&format!("{audience} --link-loss 10% --link-rate {port}"));
        assert_eq!(summary.stalled_viewers, 0);
        assert!(summary.unicast_ratio < 0.15, "{port}: {summary:?}");
    }
}
