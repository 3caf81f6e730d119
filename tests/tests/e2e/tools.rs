//! `plan`, `simulate` and `demo`.

use std::collections::HashMap;

use fuzzycast::clip;
use fuzzycast_tests::Stage;
use serde_json::Value;

fn ratio(figures: &Value, name: &str) -> f64 {
    figures[name].as_f64().unwrap() / figures["bound_bps"].as_f64().unwrap()
}

#[test]
fn eight_films_cost_little_more_than_the_bound_in_every_second() {
    let args =
        format!("plan {} --scheme fuzzycast --wait 30s --horizon 20m --json", "2h@4M ".repeat(8));
    let plan = Stage::loopback().tool(0, &args).finish().json();
    assert!((1.0..=1.01).contains(&ratio(&plan, "mean_bps")), "{plan}");
    assert!((1.0..=1.025).contains(&ratio(&plan, "peak_bps")), "{plan}");
    assert!((1.04..1.07).contains(&ratio(&plan, "wire_bps")), "{plan}");
    assert_eq!(
        (&plan["late_frames"], &plan["titles"][7]["layer_ends_s"][7]),
        (&0.into(), &7200.0.into())
    );
}

#[test]
fn the_schedule_keeps_the_promise_for_every_frame() {
    let stage = Stage::loopback();
    stage.add("film.mp4", clip(20));
    let trace: String =
        (0..2000).map(|n| format!("{n} P {} {}\n", n * 40, 200 + n * 7919 % 9000)).collect();
    std::fs::write(stage.path("trace"), trace).unwrap();
    let args = "plan library/film.mp4 trace:trace 1m@8M --scheme fuzzycast --wait 2s --horizon 5m --schedule s.csv --plot p.svg --json";
    let plan = stage.tool(0, args).finish().json();

    let csv = std::fs::read_to_string(stage.path("s.csv")).unwrap();
    let mut lines = csv.lines();
    assert_eq!(lines.next(), Some("time_s,title,frame,play_s,bytes,layer"));
    let mut last_sent = HashMap::new();
    for line in lines {
        let row: Vec<f64> = line.split(',').map(|cell| cell.parse().unwrap()).collect();
        let (before, _) =
            last_sent.insert((row[1] as u32, row[2] as u32), (row[0], row[3])).unwrap_or_default();
        assert!(row[0] - before <= 2.0 + row[3], "{line}");
    }
    assert!(last_sent.values().all(|(sent, play)| sent + 2.0 + play >= 300.0));
    let frames: u64 = plan["titles"]
        .as_array()
        .unwrap()
        .iter()
        .map(|title| title["frames"].as_u64().unwrap())
        .sum();
    assert_eq!(last_sent.len() as u64, frames);
    assert!(std::fs::read_to_string(stage.path("p.svg")).unwrap().contains("lower bound"));
}

#[test]
fn every_search_flattens_the_naive_calendar() {
    let plan = Stage::loopback()
        .tool(0, "plan 20m@4M 20m@4M --scheme fuzzycast --compare --json")
        .finish()
        .json();
    let peaks: Vec<_> = plan["searches"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["booked_peak_bps"].as_f64().unwrap())
        .collect();
    assert_eq!((peaks.len(), &plan["searches"][0]["search"]), (5, &"NAIVE".into()));
    assert!(peaks[1..].iter().all(|peak| *peak < peaks[0] * 0.95), "{peaks:?}");
}

#[test]
fn the_advice_follows_the_demand_and_the_client_rate() {
    let stage = Stage::loopback();
    let best = |args| {
        stage.tool(0, &format!("plan 20m@4M --json {args}")).finish().json()["best_scheme"].clone()
    };
    assert_eq!(best("--arrivals 100 --plot n.svg"), "demand");
    assert_eq!(best("--arrivals 10 --client-rate 2x"), "merge");
    let svg = std::fs::read_to_string(stage.path("n.svg")).unwrap();
    assert!(
        ["fuzzycast", "demand", "hybrid", "merge", "lower bound", "unicast"]
            .iter()
            .all(|curve| svg.contains(curve))
    );
    stage.tool(0, "plan 20m@4M --scheme merge").finish().failed(2, &["--arrivals"]);
    stage
        .tool(0, "simulate 1m@4M --scheme merge --client-buffer 10kB")
        .finish()
        .failed(1, &["--client-buffer of"]);
}

#[test]
fn a_simulation_repeats_for_its_seed() {
    let stage = Stage::loopback();
    let run = |seed| {
        stage
            .tool(
                0,
                &format!(
                    "simulate 5m@2M --arrivals 5 --viewers 20 --link-loss 1% --json --seed {seed}"
                ),
            )
            .finish()
            .json()
    };
    let first = run(1);
    assert_eq!((&first["viewers"], &first["stalled_viewers"]), (&20.into(), &0.into()));
    assert_eq!(first, run(1));
    assert_ne!(first, run(2));
    stage.tool(0, "simulate 5m@fast").finish().failed(2, &["fast", "4M"]);
    stage.tool(0, "plan trace:missing").finish().failed(1, &["trace:missing"]);
}

#[test]
fn the_demo_checks_every_viewer() {
    let stage = Stage::loopback();
    stage.add("film.mp4", clip(3));
    let output = stage.tool(0, "demo library/film.mp4 --viewers 3 --wait 1s").finish().output();
    let output = String::from_utf8(output).unwrap();
    assert_eq!(output.matches("identical bytes").count(), 3, "{output}");
    assert!(output.contains("of the bound") && output.contains("unicast, 3 viewers"), "{output}");
}

#[test]
fn the_story_demo_checks_every_path() {
    let args = "demo --story --viewers 4 --stagger 100ms --wait 1s";
    let stage = Stage::loopback();
    let output = String::from_utf8(stage.tool(0, args).finish().output()).unwrap();
    for path in ["cave,gold", "cave,home", "river,sea", "river,home"] {
        assert_eq!(
            output.matches(&format!("identical bytes along {path}:")).count(),
            1,
            "{output}"
        );
    }
    assert!(output.contains("its 4 paths") && output.contains("unicast, 4 viewers"), "{output}");
}
