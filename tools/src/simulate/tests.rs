use std::sync::Arc;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::ByteSize;
use fuzzycast_sender::container::{Sample, timeline_of_samples};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn film(minutes: u64, frame_time: Duration) -> Arc<Timeline> {
    let duration = Duration::from_secs(minutes * 60);
    let layout =
        Layout::choose(BitRate::from_bps(4e6).bytes_in(duration), duration, frame_time).unwrap();
    Arc::new(Timeline::constant_rate(layout, duration.into()).unwrap())
}

fn scenario(
    timeline: Arc<Timeline>,
    scheme: Scheme,
    wait_s: u64,
    arrivals: f64,
    viewers: u32,
) -> Scenario {
    let options = SchemeOptions::new(scheme, Duration::from_secs(wait_s));
    Scenario::new(TitlePlan::new(timeline, &options), arrivals, viewers, 1)
}

fn summarise(scenario: &Scenario) -> Summary {
    Summary::new(scenario, &world::run(scenario))
}

#[test]
fn listeners_to_a_two_hour_film_receive_and_buffer_what_the_paper_says() {
    let film = film(120, Layout::FRAME_TIME);
    let summary =
        summarise(&Scenario { unicast: false, ..scenario(film, Scheme::Fuzzycast, 10, 100.0, 10) });
    assert_eq!(summary.stalled_viewers, 0);
    assert!((1.0..1.02).contains(&(summary.mean_bps / summary.bound_bps)), "{summary:?}");
    assert!((1.25..1.3).contains(&summary.received_ratio), "{summary:?}");
    assert!((0.36..0.38).contains(&summary.peak_buffer_ratio), "{summary:?}");
}

#[test]
fn mcs_with_a_hundredth_of_the_title_in_memory_spares_the_papers_disk() {
    let film = film(120, Duration::from_millis(34));
    let mut scenario =
        Scenario { unicast: false, ..scenario(film, Scheme::Fuzzycast, 30, 100.0, 1) };
    scenario.store.memory = ByteSize(36_000_000);
    assert!((0.05..0.25).contains(&summarise(&scenario).disk_time_ratio));
}

#[test]
fn an_instant_start_costs_about_one_percent_of_a_film_in_unicast() {
    let film = film(120, Layout::FRAME_TIME);
    let summary = summarise(&Scenario {
        wait: Duration::ZERO,
        ..scenario(film, Scheme::Fuzzycast, 10, 100.0, 5)
    });
    assert_eq!(summary.stalled_viewers, 0);
    assert!((0.009..0.015).contains(&summary.unicast_ratio), "{summary:?}");
}

#[test]
fn repair_fetches_little_more_than_was_lost() {
    let lossy = Scenario {
        link_loss: 0.1,
        ..scenario(film(5, Layout::FRAME_TIME), Scheme::Fuzzycast, 3, 10.0, 10)
    };
    let summary = summarise(&lossy);
    assert_eq!(summary.stalled_viewers, 0);
    assert!((0.1..0.13).contains(&summary.unicast_ratio), "{summary:?}");
    assert_eq!(summarise(&Scenario { unicast: false, ..lossy }).stalled_viewers, 10);
}

/// Scenes from a still picture to a hundred times its rate, with a large picture now and then.
fn variable_rate_title() -> impl Strategy<Value = Arc<Timeline>> {
    let scene = (1usize..200, 6u32..16, 1u64..30);
    prop::collection::vec(scene, 1..8).prop_map(|scenes| {
        let sizes = scenes.into_iter().flat_map(|(pictures, log_bytes, spike)| {
            (0..pictures)
                .map(move |picture| (1 << log_bytes) * if picture % 25 == 0 { spike } else { 1 })
        });
        let sample =
            |(bytes, picture)| Sample { bytes, decode_time: Duration::from_millis(40) * picture };
        let samples: Vec<_> = [100].into_iter().chain(sizes).zip(0..).map(sample).collect();
        Arc::new(timeline_of_samples(&samples, Layout::FRAME_TIME).unwrap())
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn whenever_a_viewer_joins_every_frame_comes_by_its_deadline(
        timeline in variable_rate_title(),
        wait_ms in 500u64..20_000,
        layers in 1u8..=32,
        joins in prop::collection::vec(0u64..100_000_000_000, 1..30),
    ) {
        let options = SchemeOptions { layers, ..SchemeOptions::new(Scheme::Fuzzycast, Duration::from_millis(wait_ms)) };
        let mut scenario = Scenario::new(TitlePlan::new(timeline, &options), 1.0, 1, 1);
        scenario.unicast = false;
        scenario.arrivals = joins.into_iter().chain([0]).map(Moment::from_nanos).collect();
        scenario.arrivals.sort();
        prop_assert_eq!(summarise(&scenario).stalled_viewers, 0);
    }
}
