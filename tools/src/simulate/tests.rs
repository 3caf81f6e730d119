use std::sync::Arc;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{ByteSize, Moment};
use fuzzycast_sender::container::{Sample, timeline_of_samples};
use fuzzycast_sender::scheme::{ClientRate, LayerGoal, TitlePlan};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn film(minutes: u64, frame_time: Duration) -> Arc<Timeline> {
    let duration = Duration::from_secs(minutes * 60);
    let layout =
        Layout::choose(BitRate::from_bps(4e6).bytes_in(duration), duration, frame_time).unwrap();
    Arc::new(Timeline::constant_rate(layout, duration.into()).unwrap())
}

fn plain(title: TitlePlan, arrivals: f64, viewers: u32, seed: u64) -> Scenario {
    Scenario::new(vec![title], None, arrivals, viewers, seed)
}

fn scenario(
    timeline: Arc<Timeline>,
    scheme: Scheme,
    wait_s: u64,
    arrivals: f64,
    viewers: u32,
) -> Scenario {
    let options = SchemeOptions::new(scheme, Duration::from_secs(wait_s));
    plain(TitlePlan::new(timeline, &options).unwrap(), arrivals, viewers, 1)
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
        link_loss: Loss { share: 0.1, burst: 1.0 },
        ..scenario(film(5, Layout::FRAME_TIME), Scheme::Fuzzycast, 3, 10.0, 10)
    };
    let summary = summarise(&lossy);
    assert_eq!(summary.stalled_viewers, 0);
    assert!((0.1..0.13).contains(&summary.unicast_ratio), "{summary:?}");
    assert_eq!(summarise(&Scenario { unicast: false, ..lossy }).stalled_viewers, 10);
}

fn protected(scheme: Scheme, minutes: u64, link_loss: f64) -> Scenario {
    let options = SchemeOptions {
        loss: Some(Share::percent(2)),
        ..SchemeOptions::new(scheme, Duration::from_secs(10))
    };
    let title = TitlePlan::new(film(minutes, Layout::FRAME_TIME), &options).unwrap();
    Scenario {
        unicast: options.needs_leases(),
        link_loss: Loss { share: link_loss, burst: 1.0 },
        ..plain(title, 20.0, 20, 1)
    }
}

#[test]
fn parity_carries_listeners_through_the_stated_loss_and_past_it_they_stall_but_finish() {
    let summary = summarise(&protected(Scheme::Fuzzycast, 20, 0.02));
    assert!(
        summary.stalled_viewers == 0 && summary.mean_bps < 1.13 * summary.bound_bps,
        "{summary:?}"
    );
    let outcome = world::run(&protected(Scheme::Fuzzycast, 2, 0.2));
    assert!(
        outcome
            .experiences
            .iter()
            .all(|it| it.tally.stalls > 0 && it.tally.multicast_bytes == 60_000_000)
    );
}

#[test]
fn parity_spares_the_repairs_under_the_schemes_that_follow_demand() {
    for scheme in [Scheme::Demand, Scheme::Merge] {
        let summary = summarise(&protected(scheme, 5, 0.02));
        assert!(
            summary.stalled_viewers == 0 && summary.unicast_ratio < 0.002,
            "{scheme}: {summary:?}"
        );
    }
}

fn streams(summary: &Summary) -> f64 {
    summary.mean_bps / summary.stream_bps
}

#[test]
fn demand_stays_near_the_bound_from_a_few_viewers_to_a_crowd() {
    for (arrivals, viewers) in [(3.0, 600), (30.0, 900), (600.0, 1800)] {
        let summary = summarise(&scenario(
            film(3, Layout::FRAME_TIME),
            Scheme::Demand,
            30,
            arrivals,
            viewers,
        ));
        assert_eq!((summary.stalled_viewers, summary.unicast_ratio), (0, 0.0));
        assert!((0.95..1.05).contains(&(summary.mean_bps / summary.bound_bps)), "{summary:?}");
    }
}

#[test]
fn a_lone_viewer_under_demand_costs_one_copy_and_then_nothing() {
    let outcome = world::run(&scenario(film(3, Layout::FRAME_TIME), Scheme::Demand, 10, 1.0, 1));
    let whole_run = outcome.meter.mean(Moment::ZERO..Moment::ZERO + Duration::from_secs(1000));
    assert_eq!((whole_run.bps() * 1000.0 / 8.0).round(), 90e6);
}

#[test]
fn the_hybrid_needs_what_equation_8_says_and_rides_out_a_surge() {
    let mut scenario = scenario(film(10, Layout::FRAME_TIME), Scheme::Hybrid, 5, 20.0, 400);
    let per_second: f64 = 20.0 / 600.0;
    let equation_8 = 1.0 - per_second * 5.0 + (per_second * 605.0).ln();
    let steady = summarise(&scenario);
    assert!((0.95..1.05).contains(&(streams(&steady) / equation_8)), "{steady:?}");
    scenario.surge(100.0);
    let surge = summarise(&scenario);
    assert_eq!(surge.stalled_viewers, 0);
    assert!(surge.unicast_ratio < steady.unicast_ratio * 0.8, "the prefix shrank: {surge:?}");
}

#[test]
fn for_the_network_the_hybrid_unicasts_more_than_for_the_sender() {
    let unicast = |layer_goal| {
        let options = SchemeOptions {
            layer_goal,
            ..SchemeOptions::new(Scheme::Hybrid, Duration::from_secs(5))
        };
        let summary = summarise(&plain(
            TitlePlan::new(film(5, Layout::FRAME_TIME), &options).unwrap(),
            10.0,
            100,
            1,
        ));
        assert_eq!(summary.stalled_viewers, 0);
        summary.unicast_ratio
    };
    assert!(unicast(LayerGoal::Network) > 1.5 * unicast(LayerGoal::Client));
}

/// Ten minutes whose rate swings between a third of its mean and twice it.
fn swinging_film() -> Arc<Timeline> {
    let sample = |picture: u32| Sample {
        bytes: (5000.0 * (1.0 - 0.7 * (f64::from(picture) / 400.0).cos()).powf(1.3)) as u64,
        decode_time: Duration::from_millis(40) * picture,
    };
    Arc::new(
        timeline_of_samples(&(0..15_000).map(sample).collect::<Vec<_>>(), Layout::FRAME_TIME)
            .unwrap(),
    )
}

fn merging(
    timeline: Arc<Timeline>,
    times: f64,
    viewers: u32,
    change: impl Fn(&mut SchemeOptions),
) -> Summary {
    let mut options = SchemeOptions::new(Scheme::Merge, Duration::from_secs(2));
    options.client_rate = Some(ClientRate::Times(times));
    change(&mut options);
    let summary = summarise(&plain(TitlePlan::new(timeline, &options).unwrap(), 30.0, viewers, 1));
    assert_eq!((summary.stalled_viewers, summary.unicast_ratio), (0, 0.0), "{summary:?}");
    assert!(summary.peak_client_bps < summary.stream_bps * times * 1.04, "{summary:?}");
    summary
}

#[test]
fn merging_two_streams_needs_what_the_literature_says() {
    // Eager, Vernon and Zahorjan estimate 1.62 ln(1 + N / 1.62).
    let summary = merging(film(5, Layout::FRAME_TIME), 2.0, 600, |_| {});
    assert!(
        (0.9..1.1).contains(&(streams(&summary) / (1.62 * (30.0f64 / 1.62).ln_1p()))),
        "{summary:?}"
    );
}

#[test]
fn skimming_beats_latest_patch_and_keeps_within_a_small_buffer() {
    let roomy = merging(swinging_film(), 1.2, 100, |_| {});
    assert!(
        roomy.mean_bps < roomy.baselines[0].mean_bps && roomy.peak_buffer_ratio > 0.15,
        "{roomy:?}"
    );
    let [greedy, smooth] = [false, true].map(|smooth| {
        let buffer = ByteSize(swinging_film().layout().size() / 10);
        let summary = merging(swinging_film(), 1.2, 100, |it| {
            (it.client_buffer, it.smooth_streams) = (Some(buffer), smooth)
        });
        assert!(summary.peak_buffer_ratio <= 0.1, "{summary:?}");
        summary.mean_bps
    });
    assert!(roomy.mean_bps < greedy && greedy < smooth, "{} {greedy} {smooth}", roomy.mean_bps);
}

/// Runs `simulate` with these arguments.
fn simulate(args: &str) -> Summary {
    #[derive(clap::Parser)]
    struct Cli {
        #[command(flatten)]
        simulate: Simulate,
    }
    summarise(
        &<Cli as clap::Parser>::parse_from(format!("simulate {args}").split(' '))
            .simulate
            .scenario()
            .unwrap(),
    )
}

#[test]
fn viewers_who_play_fast_seek_and_leave_never_stall_and_cost_little_more_than_the_least() {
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
fn a_listener_who_plays_fast_is_seen_to_stall() {
    assert_eq!(simulate("2m@1M --no-unicast --speed 2 --viewers 5").stalled_viewers, 5);
}

#[test]
fn the_least_for_the_papers_viewers_is_their_bound_and_for_one_alone_a_copy() {
    let mean = |scenario: &Scenario, from_s: u64, to_s: u64| {
        let at = |seconds| Moment::ZERO + Duration::from_secs(seconds);
        least::least(scenario, |_| true).mean(at(from_s)..at(to_s))
    };
    let timeline = film(3, Layout::FRAME_TIME);
    let crowd = scenario(Arc::clone(&timeline), Scheme::Demand, 10, 30.0, 6000);
    let bound = crowd.titles[0].bound_for(30.0, crowd.wait);
    assert!((0.98..1.02).contains(&(mean(&crowd, 200, 36_000) / bound)));
    let alone = scenario(timeline, Scheme::Demand, 10, 1.0, 1);
    assert_eq!((mean(&alone, 0, 1000).bps() * 1000.0 / 8.0).round(), 90e6);
}

#[test]
fn a_full_sender_refuses_newcomers_and_nobody_whom_it_admits_stalls() {
    let real = " --instant --speed 1,1.5,2 --leave 30%";
    for more in ["", " --instant", " --scheme merge", " --scheme hybrid", real] {
        let args = format!("10m@1M --arrivals 300 --viewers 600 --max-rate 10M{more}");
        let summary = simulate(&args);
        assert!(
            summary.refused_viewers > 300 && summary.stalled_viewers == 0,
            "{args}: {summary:?}"
        );
        assert!(summary.refused_viewers < 570 && summary.wire_bps < 10e6, "{args}: {summary:?}");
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
fn a_viewer_whose_port_is_slower_than_the_title_is_seen_to_stall() {
    assert_eq!(simulate("1m@4M --viewers 1 --instant --link-rate 3.5M").stalled_viewers, 1);
}

#[test]
fn random_loss_is_not_taken_for_congestion() {
    for port in ["16M", "1G"] {
        let summary = simulate(&format!(
            "5m@4M --arrivals 20 --viewers 20 --link-loss 10% --link-rate {port}"
        ));
        assert_eq!(summary.stalled_viewers, 0);
        assert!(summary.unicast_ratio < 0.15, "{port}: {summary:?}");
    }
}

#[test]
fn opb_keeps_listeners_within_their_rate_and_their_buffer() {
    for (times, buffer) in [(1.25, None), (2.0, None), (3.0, None), (2.0, Some(0.1))] {
        let client_buffer =
            buffer.map(|share| ByteSize((swinging_film().layout().size() as f64 * share) as u64));
        let options = SchemeOptions {
            client_rate: Some(ClientRate::Times(times)),
            client_buffer,
            ..SchemeOptions::new(Scheme::Opb, Duration::from_secs(5))
        };
        let summary = summarise(&Scenario {
            unicast: false,
            ..plain(TitlePlan::new(swinging_film(), &options).unwrap(), 100.0, 50, 1)
        });
        assert!(
            summary.stalled_viewers == 0 && summary.peak_client_bps <= summary.stream_bps * times,
            "{summary:?}"
        );
        assert!(summary.peak_buffer_ratio <= buffer.unwrap_or(1.0), "{summary:?}");
    }
    let lossy = simulate("5m@2M --scheme opb --no-unicast --loss 2% --link-loss 2% --viewers 20");
    assert!(lossy.stalled_viewers == 0 && lossy.peak_client_bps <= 4e6, "{lossy:?}");
}

#[test]
fn opb_channels_that_nobody_hears_stop() {
    let [idle, always] = [" --stop-idle", ""]
        .map(|more| simulate(&format!("5m@2M --scheme opb --arrivals 1 --viewers 20{more}")));
    assert!(
        idle.stalled_viewers == 0
            && idle.unicast_ratio < 0.001
            && idle.mean_bps < always.mean_bps / 3.0,
        "{idle:?}"
    );
}

#[test]
fn a_small_buffer_costs_what_equation_15_says_and_is_never_overrun() {
    let summary = simulate("2h@4M --no-unicast --client-buffer 360MB --viewers 20");
    let (wait, lookahead): (f64, f64) = (10.0, 1440.0);
    let equation_15 = (lookahead / wait).ln() + (7200.0 + wait - lookahead) / lookahead;
    assert!(summary.stalled_viewers == 0 && summary.peak_buffer_ratio <= 0.1, "{summary:?}");
    assert!((1.0..1.05).contains(&(streams(&summary) / equation_15)), "{summary:?}");
    let demand = simulate("10m@2M --client-buffer 15MB --arrivals 10 --viewers 40");
    assert!(
        demand.stalled_viewers == 0
            && demand.unicast_ratio == 0.0
            && demand.peak_buffer_ratio <= 0.1,
        "{demand:?}"
    );
}

#[test]
fn no_viewer_of_a_story_stalls_and_knowing_the_path_saves_bandwidth() {
    let run = |args: &str| {
        let summary =
            simulate(&format!("tree:2:4m@1M --wait 3s --arrivals 60 --viewers 200 {args}"));
        assert_eq!(summary.stalled_viewers, 0, "{args}");
        summary
    };
    let [portion, allnext, unrestricted] =
        ["portion", "allnext", "unrestricted"].map(|policy| run(&format!("--snoop {policy}")));
    assert!(portion.mean_bps > allnext.mean_bps && allnext.mean_bps > unrestricted.mean_bps);
    assert!(
        unrestricted.mean_bps < 1.1 * unrestricted.bound_bps
            && unrestricted.received_ratio > allnext.received_ratio
    );
    assert!(run("--scheme merge --snoop hsm-kp").mean_bps < run("--scheme merge").mean_bps);
    let [known, late] = ["opb-kp", "opb-up"]
        .map(|policy| run(&format!("--scheme opb --no-unicast --snoop {policy}")));
    assert!(
        known.mean_bps < late.mean_bps && known.peak_client_bps.max(late.peak_client_bps) <= 2e6,
        "{known:?} {late:?}"
    );
    run("--no-unicast --snoop nexttwo");
}

#[test]
fn under_a_swinging_load_the_optimiser_serves_more_than_real_time_and_nobody_stalls() {
    let timeline = film(5, Layout::FRAME_TIME);
    let mut scenario = scenario(Arc::clone(&timeline), Scheme::Unicast, 2, 20.0, 300);
    scenario.swing(Duration::from_secs(900));
    let (options, max_rate) = (&FlowOptions::default(), BitRate::from_bps(81e6));
    let link_rate = Some(BitRate::from_bps(7.5e6));
    let crowd = Crowd {
        timeline: &timeline,
        arrivals: &scenario.arrivals,
        options,
        max_rate,
        link_rate,
        buffer: 60 << 20,
    };
    let (service, _) = crowd.run(BitRate::ZERO, &Default::default());
    assert!(service.served_viewers > service.real_time_served_viewers, "{service:?}");
    assert!(service.stalled_viewers == 0 && service.mean_buffer_s > 15.0, "{service:?}");
    assert!(service.peak_bps <= max_rate.bps() + 1.0, "{service:?}");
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
    #![proptest_config(ProptestConfig { cases: 150, failure_persistence: None, rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn whenever_a_viewer_joins_every_frame_comes_by_its_deadline(
        timeline in variable_rate_title(),
        wait_ms in 500u64..20_000,
        layers in 1u8..=32,
        times in prop::option::of(1.2f64..6.0),
        joins in prop::collection::vec(0u64..100_000_000_000, 1..30),
    ) {
        let (scheme, client_rate) = (if times.is_some() { Scheme::Opb } else { Scheme::Fuzzycast }, times.map(ClientRate::Times));
        let options = SchemeOptions { layers, client_rate, ..SchemeOptions::new(scheme, Duration::from_millis(wait_ms)) };
        let mut scenario = plain(TitlePlan::new(timeline, &options).unwrap(), 1.0, 1, 1);
        scenario.unicast = false;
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
        let options = SchemeOptions { client_rate, ..SchemeOptions::new(scheme, Duration::from_millis(wait_ms)) };
        let outcome = world::run(&plain(TitlePlan::new(timeline, &options).unwrap(), arrivals, 20, seed));
        for experience in outcome.experiences {
            prop_assert_eq!((experience.tally.stalls, experience.tally.unicast_bytes), (0, 0));
        }
    }
}
