//! The subcommands `plan`, `simulate` and `demo` of `fuzzycast`.

use std::collections::HashMap;

use fuzzycast::clip;
use fuzzycast_tests::TestBed;
use serde_json::Value;

/// A rate in a plan, as a multiple of the plan's lower bound.
fn ratio(figures: &Value, name: &str) -> f64 {
    figures[name].as_f64().unwrap() / figures["bound_bps"].as_f64().unwrap()
}

#[test]
fn eight_films_cost_little_more_than_the_bound_in_every_second() {
    let args =
        format!("plan {} --scheme fuzzycast --wait 30s --horizon 20m --json", "2h@4M ".repeat(8));
    let plan = TestBed::loopback().tool(&args).json();
    assert!((1.0..=1.01).contains(&ratio(&plan, "mean_bps")), "{plan}");
    assert!((1.0..=1.025).contains(&ratio(&plan, "peak_bps")), "{plan}");
    assert!((1.04..1.07).contains(&ratio(&plan, "wire_bps")), "{plan}");
    assert_eq!(plan["late_frames"], 0);
    assert_eq!(plan["titles"][7]["layer_ends_s"][7], 7200.0);
}

#[test]
fn the_schedule_repeats_every_frame_within_the_wait_plus_its_play_time() {
    let (bed, _) = TestBed::loopback().with_title("film.mp4", clip(20));
    let trace: String =
        (0..2000).map(|n| format!("{n} P {} {}\n", n * 40, 200 + n * 7919 % 9000)).collect();
    bed.write("trace", trace);
    let args = "plan library/film.mp4 trace:trace 1m@8M --scheme fuzzycast --wait 2s --horizon 5m --schedule s.csv --plot p.svg --json";
    let plan = bed.tool(args).json();

    let csv = std::fs::read_to_string(bed.path("s.csv")).unwrap();
    let mut lines = csv.lines();
    assert_eq!(lines.next(), Some("time_s,title,frame,play_s,bytes,layer"));
    let mut last_sent = HashMap::new();
    for line in lines {
        let row: Vec<f64> = line.split(',').map(|cell| cell.parse().unwrap()).collect();
        let [time_s, title, frame, play_s, ..] = row[..] else { panic!("{line}") };
        let previous = last_sent.insert((title as u32, frame as u32), (time_s, play_s));
        assert!(time_s - previous.map_or(0.0, |(sent_s, _)| sent_s) <= 2.0 + play_s, "{line}");
    }
    // No frame is overdue when the five minutes end.
    assert!(last_sent.values().all(|(sent_s, play_s)| sent_s + 2.0 + play_s >= 300.0));
    let titles = plan["titles"].as_array().unwrap();
    let frames: u64 = titles.iter().map(|title| title["frames"].as_u64().unwrap()).sum();
    assert_eq!(last_sent.len() as u64, frames);
    assert!(std::fs::read_to_string(bed.path("p.svg")).unwrap().contains("lower bound"));
}

#[test]
fn every_search_flattens_the_naive_calendar() {
    let args = "plan 20m@4M 20m@4M --scheme fuzzycast --compare --json";
    let plan = TestBed::loopback().tool(args).json();
    let searches = plan["searches"].as_array().unwrap();
    let peaks: Vec<_> = searches.iter().map(|it| it["booked_peak_bps"].as_f64().unwrap()).collect();
    assert_eq!((peaks.len(), &plan["searches"][0]["search"]), (5, &"NAIVE".into()));
    assert!(peaks[1..].iter().all(|peak| *peak < peaks[0] * 0.95), "{peaks:?}");
}

#[test]
fn the_advice_follows_the_demand_and_the_client_rate() {
    let bed = TestBed::loopback();
    let best = |args| bed.tool(&format!("plan 20m@4M --json {args}")).json()["best_scheme"].clone();
    assert_eq!(best("--arrivals 100 --plot n.svg"), "demand");
    assert_eq!(best("--arrivals 10 --client-rate 2x"), "merge");
    let svg = std::fs::read_to_string(bed.path("n.svg")).unwrap();
    for curve in ["fuzzycast", "demand", "hybrid", "merge", "lower bound", "unicast"] {
        assert!(svg.contains(curve), "{curve}");
    }
    bed.tool("plan 20m@4M --scheme merge").finish().assert_exit(2, &["--arrivals"]);
    let simulation = bed.tool("simulate 1m@4M --scheme merge --client-buffer 10kB").finish();
    simulation.assert_exit(1, &["--client-buffer of"]);
}

#[test]
fn a_simulation_repeats_for_its_seed() {
    let bed = TestBed::loopback();
    let args = "simulate 5m@2M --arrivals 5 --viewers 20 --link-loss 1% --json";
    let run = |seed| bed.tool(&format!("{args} --seed {seed}")).json();
    let first = run(1);
    assert_eq!((&first["viewers"], &first["stalled_viewers"]), (&20.into(), &0.into()));
    assert_eq!(first, run(1));
    assert_ne!(first, run(2));
    bed.tool("simulate 5m@fast").finish().assert_exit(2, &["fast", "4M"]);
    bed.tool("plan trace:missing").finish().assert_exit(1, &["trace:missing"]);
}

#[test]
fn the_demo_checks_every_viewer() {
    let (bed, _) = TestBed::loopback().with_title("film.mp4", clip(3));
    let output = bed.tool("demo library/film.mp4 --viewers 3 --wait 1s").text();
    assert_eq!(output.matches("identical bytes").count(), 3, "{output}");
    assert!(output.contains("of the bound") && output.contains("unicast, 3 viewers"), "{output}");
}

#[test]
fn the_story_demo_checks_every_path() {
    let args = "demo --story --viewers 4 --stagger 100ms --wait 1s";
    let bed = TestBed::loopback();
    let output = bed.tool(args).text();
    for path in ["cave,gold", "cave,home", "river,sea", "river,home"] {
        let verdict = format!("identical bytes along {path}:");
        assert_eq!(output.matches(&verdict).count(), 1, "{output}");
    }
    assert!(output.contains("its 4 paths") && output.contains("unicast, 4 viewers"), "{output}");
}
