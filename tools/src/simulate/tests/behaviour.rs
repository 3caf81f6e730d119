//! Viewers who play fast, seek and leave.

use super::*;

#[test]
fn viewers_who_play_fast_seek_and_leave_never_stall_and_cost_little_more_than_the_optimum() {
    let real = "20m@1M --instant --arrivals 30 --speed 1,1.5,2 --seeks 3 --leave 30%";
    let demand = simulate(real);
    assert!((1.0..1.15).contains(&(demand.mean_bps / demand.least_bps)), "{demand:?}");
    assert!(demand.stalled_viewers == 0 && demand.unicast_ratio < 0.01, "{demand:?}");
    for more in ["--scheme merge", "--scheme hybrid", "--scheme opb", "--link-loss 5%"] {
        let summary = simulate(&format!("{real} --viewers 30 {more}"));
        assert!(summary.stalled_viewers == 0 && summary.mean_bps > summary.least_bps, "{more}");
    }
}

#[test]
fn fast_viewers_share_multicast_under_the_schemes_that_follow_their_deadlines() {
    for scheme in ["demand", "merge"] {
        let summary = simulate(&format!("5m@1M --arrivals 30 --speed 2,4 --scheme {scheme}"));
        assert_eq!((summary.stalled_viewers, summary.unicast_ratio), (0, 0.0), "{scheme}");
        assert!(summary.mean_bps < 1.05 * summary.least_bps, "{summary:?}");
    }
}

#[test]
fn a_viewer_without_unicast_who_plays_fast_is_seen_to_stall() {
    assert_eq!(simulate("2m@1M --no-unicast --speed 2 --viewers 5").stalled_viewers, 5);
}

#[test]
fn the_optimum_is_the_bound_for_linear_viewing_and_one_copy_for_a_lone_viewer() {
    let mean = |scenario: &Scenario, from_s: u64, to_s: u64| {
        let at = |seconds| Moment::ZERO + Duration::from_secs(seconds);
        optimum::offline_optimum(scenario, |_| true).mean(at(from_s)..at(to_s))
    };
    let many = scenario(film(3), options(Scheme::Demand, 10), 30.0, 6000);
    let bound = many.titles[0].bound_for(30.0, many.wait);
    assert!((0.98..1.02).contains(&(mean(&many, 200, 36_000) / bound)));
    let alone = scenario(film(3), options(Scheme::Demand, 10), 1.0, 1);
    assert_eq!((mean(&alone, 0, 1000).bps() * 1000.0 / 8.0).round(), 90e6);
}
