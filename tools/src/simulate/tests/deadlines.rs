//! Properties that hold for any title and any times of arrival.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// Scenes from a still picture to a hundred times its rate, with a large picture now and then.
fn variable_rate_title() -> impl Strategy<Value = Arc<Timeline>> {
    let scene = (1usize..200, 6u32..16, 1u64..30);
    prop::collection::vec(scene, 1..8).prop_map(|scenes| {
        let sizes = scenes.into_iter().flat_map(|(pictures, log_bytes, spike)| {
            (0..pictures)
                .map(move |picture| (1 << log_bytes) * if picture % 25 == 0 { spike } else { 1 })
        });
        film_of_pictures([100].into_iter().chain(sizes))
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, failure_persistence: None, rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn whenever_a_viewer_joins_every_frame_comes_by_its_deadline(
        timeline in variable_rate_title(),
        wait_ms in 500u64..20_000,
        layers in 1u8..=32,
        times in prop::option::of(1.2f64..6.0),
        joins in prop::collection::vec(0u64..100_000_000_000, 1..30),
    ) {
        let scheme = if times.is_some() { Scheme::Opb } else { Scheme::Fuzzycast };
        let client_rate = times.map(ClientRate::Times);
        let options = PlanOptions { layers, client_rate, ..PlanOptions::new(scheme, Duration::from_millis(wait_ms)) };
        let mut scenario = without_unicast(scenario(timeline, options, 1.0, 1));
        scenario.arrivals = joins.into_iter().chain([0]).map(Moment::from_nanos).collect();
        scenario.arrivals.sort();
        prop_assert_eq!(summarise(&scenario).stalled_viewers, 0);
    }

    #[test]
    fn multicast_alone_serves_every_viewer_who_waits_and_holds_a_lease(
        timeline in variable_rate_title(),
        wait_ms in 1500u64..10_000,
        times in prop::option::of(1.1f64..8.0),
        arrivals in 0.5f64..30.0,
        seed: u64,
    ) {
        let scheme = if times.is_some() { Scheme::Merge } else { Scheme::Demand };
        let client_rate = times.map(ClientRate::Times);
        let options = PlanOptions { client_rate, ..PlanOptions::new(scheme, Duration::from_millis(wait_ms)) };
        let scenario = Scenario::new(vec![TitlePlan::for_title(timeline, &options).unwrap()], None, arrivals, 20, seed);
        for client in event_loop::run(&scenario).clients {
            prop_assert_eq!((client.counters.stalls, client.counters.unicast_bytes), (0, 0));
        }
    }
}
