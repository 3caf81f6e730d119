//! What each scheme costs, beside what its paper says.

use super::*;

#[test]
fn viewers_of_a_two_hour_film_receive_and_buffer_what_the_paper_says() {
    let scenario = scenario(film(120), options(Scheme::Fuzzycast, 10), 100.0, 10);
    let summary = summarise(&without_unicast(scenario));
    assert_eq!(summary.stalled_viewers, 0);
    assert!((1.0..1.02).contains(&(summary.mean_bps / summary.bound_bps)), "{summary:?}");
    assert!((1.25..1.3).contains(&summary.received_ratio), "{summary:?}");
    assert!((0.36..0.38).contains(&summary.peak_buffer_ratio), "{summary:?}");
}

#[test]
fn mcs_with_a_hundredth_of_the_title_in_memory_spares_the_papers_disk() {
    let film = constant_rate(Duration::from_secs(7200), "4M", Duration::from_millis(34)).unwrap();
    let mut scenario = scenario(Arc::new(film), options(Scheme::Fuzzycast, 30), 100.0, 1);
    scenario.unicast = false;
    scenario.store.memory = ByteSize(36_000_000);
    assert!((0.05..0.25).contains(&summarise(&scenario).disk_time_ratio));
}

#[test]
fn an_instant_start_costs_about_one_percent_of_a_film_in_unicast() {
    let waiting = scenario(film(120), options(Scheme::Fuzzycast, 10), 100.0, 5);
    let summary = summarise(&Scenario { wait: Duration::ZERO, ..waiting });
    assert_eq!(summary.stalled_viewers, 0);
    assert!((0.009..0.015).contains(&summary.unicast_ratio), "{summary:?}");
}

#[test]
fn repair_fetches_little_more_than_was_lost() {
    let mut lossy = scenario(film(5), options(Scheme::Fuzzycast, 3), 10.0, 10);
    lossy.link_loss = LossModel { share: 0.1, mean_run: 1.0 };
    let summary = summarise(&lossy);
    assert_eq!(summary.stalled_viewers, 0);
    assert!((0.1..0.13).contains(&summary.unicast_ratio), "{summary:?}");
    assert_eq!(summarise(&without_unicast(lossy)).stalled_viewers, 10);
}

/// A film with parity for 2% loss, on links that lose this share of packets.
fn with_parity(scheme: Scheme, minutes: u64, share: f64) -> Scenario {
    let options = PlanOptions { loss: Some(Share::percent(2)), ..options(scheme, 10) };
    let unicast = options.needs_leases();
    let link_loss = LossModel { share, mean_run: 1.0 };
    Scenario { unicast, link_loss, ..scenario(film(minutes), options, 20.0, 20) }
}

#[test]
fn parity_alone_covers_the_stated_loss_and_past_it_viewers_stall_but_finish() {
    let summary = summarise(&with_parity(Scheme::Fuzzycast, 20, 0.02));
    assert_eq!(summary.stalled_viewers, 0, "{summary:?}");
    assert!(summary.mean_bps < 1.13 * summary.bound_bps, "{summary:?}");
    for client in event_loop::run(&with_parity(Scheme::Fuzzycast, 2, 0.2)).clients {
        assert!(client.counters.stalls > 0 && client.counters.multicast_bytes == 60_000_000);
    }
}

#[test]
fn parity_spares_the_repairs_under_the_schemes_that_follow_demand() {
    for scheme in [Scheme::Demand, Scheme::Merge] {
        let summary = summarise(&with_parity(scheme, 5, 0.02));
        assert_eq!(summary.stalled_viewers, 0, "{scheme}: {summary:?}");
        assert!(summary.unicast_ratio < 0.002, "{scheme}: {summary:?}");
    }
}

#[test]
fn demand_stays_near_the_bound_from_a_few_viewers_to_many() {
    for (arrivals, viewers) in [(3.0, 600), (30.0, 900), (600.0, 1800)] {
        let summary = summarise(&scenario(film(3), options(Scheme::Demand, 30), arrivals, viewers));
        assert_eq!((summary.stalled_viewers, summary.unicast_ratio), (0, 0.0));
        assert!((0.95..1.05).contains(&(summary.mean_bps / summary.bound_bps)), "{summary:?}");
    }
}

#[test]
fn a_lone_viewer_under_demand_costs_one_copy_and_then_nothing() {
    let result = event_loop::run(&scenario(film(3), options(Scheme::Demand, 10), 1.0, 1));
    let whole_run = result.meter.mean(Moment::ZERO..Moment::ZERO + Duration::from_secs(1000));
    assert_eq!((whole_run.bps() * 1000.0 / 8.0).round(), 90e6);
}

#[test]
fn the_hybrid_needs_what_equation_8_says_and_rides_out_a_surge() {
    let mut scenario = scenario(film(10), options(Scheme::Hybrid, 5), 20.0, 400);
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
        let options = PlanOptions { layer_goal, ..options(Scheme::Hybrid, 5) };
        let summary = summarise(&scenario(film(5), options, 10.0, 100));
        assert_eq!(summary.stalled_viewers, 0);
        summary.unicast_ratio
    };
    assert!(unicast(LayerGoal::Network) > 1.5 * unicast(LayerGoal::Client));
}

/// Runs `merge` with a client rate of `times` the film's. Checks that viewers keep to that, and never stall or fetch.
fn merging(film: Arc<Timeline>, times: f64, viewers: u32, mut options: PlanOptions) -> RunSummary {
    options.client_rate = Some(ClientRate::Times(times));
    let summary = summarise(&scenario(film, options, 30.0, viewers));
    assert_eq!((summary.stalled_viewers, summary.unicast_ratio), (0, 0.0), "{summary:?}");
    assert!(summary.peak_client_bps < summary.stream_bps * times * 1.04, "{summary:?}");
    summary
}

#[test]
fn merging_two_streams_needs_what_the_literature_says() {
    // Eager, Vernon and Zahorjan estimate 1.62 ln(1 + N / 1.62).
    let estimate = 1.62 * (30.0f64 / 1.62).ln_1p();
    let summary = merging(film(5), 2.0, 600, options(Scheme::Merge, 2));
    assert!((0.9..1.1).contains(&(streams(&summary) / estimate)), "{summary:?}");
}

#[test]
fn skimming_beats_latest_patch_and_keeps_within_a_small_buffer() {
    let roomy = merging(swinging_film(), 1.2, 100, options(Scheme::Merge, 2));
    assert!(roomy.mean_bps < roomy.baselines[0].mean_bps, "{roomy:?}");
    assert!(roomy.peak_buffer_ratio > 0.15, "{roomy:?}");
    let client_buffer = Some(ByteSize(swinging_film().layout().size() / 10));
    let [greedy, smooth] = [false, true].map(|smooth_streams| {
        let options = PlanOptions { client_buffer, smooth_streams, ..options(Scheme::Merge, 2) };
        let summary = merging(swinging_film(), 1.2, 100, options);
        assert!(summary.peak_buffer_ratio <= 0.1, "{summary:?}");
        summary.mean_bps
    });
    assert!(roomy.mean_bps < greedy && greedy < smooth, "{} {greedy} {smooth}", roomy.mean_bps);
}

#[test]
fn opb_keeps_viewers_within_their_rate_and_their_buffer() {
    let size = swinging_film().layout().size() as f64;
    for (times, buffer) in [(1.25, None), (2.0, None), (3.0, None), (2.0, Some(0.1))] {
        let client_buffer = buffer.map(|share| ByteSize((size * share) as u64));
        let client_rate = Some(ClientRate::Times(times));
        let options = PlanOptions { client_rate, client_buffer, ..options(Scheme::Opb, 5) };
        let summary = summarise(&without_unicast(scenario(swinging_film(), options, 100.0, 50)));
        assert_eq!(summary.stalled_viewers, 0, "{summary:?}");
        assert!(summary.peak_client_bps <= summary.stream_bps * times, "{summary:?}");
        assert!(summary.peak_buffer_ratio <= buffer.unwrap_or(1.0), "{summary:?}");
    }
    let lossy = simulate("5m@2M --scheme opb --no-unicast --loss 2% --link-loss 2% --viewers 20");
    assert!(lossy.stalled_viewers == 0 && lossy.peak_client_bps <= 4e6, "{lossy:?}");
}

#[test]
fn opb_channels_that_nobody_needs_stop() {
    let [idle, always] = [" --stop-idle", ""]
        .map(|more| simulate(&format!("5m@2M --scheme opb --arrivals 1 --viewers 20{more}")));
    assert!(idle.stalled_viewers == 0 && idle.unicast_ratio < 0.001, "{idle:?}");
    assert!(idle.mean_bps < always.mean_bps / 3.0, "{idle:?}");
}

#[test]
fn a_small_buffer_costs_what_equation_15_says_and_is_never_overrun() {
    let summary = simulate("2h@4M --no-unicast --client-buffer 360MB --viewers 20");
    let (wait, lookahead): (f64, f64) = (10.0, 1440.0);
    let equation_15 = (lookahead / wait).ln() + (7200.0 + wait - lookahead) / lookahead;
    assert!(summary.stalled_viewers == 0 && summary.peak_buffer_ratio <= 0.1, "{summary:?}");
    assert!((1.0..1.05).contains(&(streams(&summary) / equation_15)), "{summary:?}");
    let demand = simulate("10m@2M --client-buffer 15MB --arrivals 10 --viewers 40");
    assert_eq!((demand.stalled_viewers, demand.unicast_ratio), (0, 0.0), "{demand:?}");
    assert!(demand.peak_buffer_ratio <= 0.1, "{demand:?}");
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
    assert!(unrestricted.mean_bps < 1.1 * unrestricted.bound_bps);
    assert!(unrestricted.received_ratio > allnext.received_ratio);
    assert!(run("--scheme merge --snoop hsm-kp").mean_bps < run("--scheme merge").mean_bps);
    let [known, late] = ["opb-kp", "opb-up"]
        .map(|policy| run(&format!("--scheme opb --no-unicast --snoop {policy}")));
    assert!(known.mean_bps < late.mean_bps, "{known:?} {late:?}");
    assert!(known.peak_client_bps.max(late.peak_client_bps) <= 2e6, "{known:?} {late:?}");
    run("--no-unicast --snoop nexttwo");
}

#[test]
fn under_a_swinging_load_the_optimiser_serves_more_than_real_time_and_nobody_stalls() {
    let mut scenario = scenario(film(5), options(Scheme::Unicast, 2), 20.0, 300);
    scenario.swing(Duration::from_secs(900));
    scenario.link_rate = Some(BitRate::from_bps(7.5e6));
    let max_rate = BitRate::from_bps(81e6);
    let (summary, _) = unicast_scheme::run(&scenario, &FlowOptions::default(), max_rate, 60 << 20);
    assert!(summary.served_viewers > summary.real_time_served_viewers, "{summary:?}");
    assert!(summary.stalled_viewers == 0 && summary.mean_buffer_s > 15.0, "{summary:?}");
    assert!(summary.peak_bps <= max_rate.bps() + 1.0, "{summary:?}");
}
