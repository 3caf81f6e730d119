//! Results for Waldvogel, Deng and Janakiraman, "Fuzzycast: Media Broadcasting for Multiple Asynchronous Receivers".

use crate::chart::{Axis, LineChart};
use crate::runner::{Runner, TRACES, report};

/// The paper's example, and its length and wait in seconds.
const FILM: &str = "2h@4M --wait 30s";
const LENGTH: f64 = 7200.0;
const WAIT: f64 = 30.0;
const LIBRARY: [&str; 8] =
    ["120m@4M", "119m@4M", "118m@4M", "117m@4M", "116m@4M", "115m@4M", "114m@4M", "113m@4M"];

pub(crate) fn measure(runner: &mut Runner) {
    waits(runner);
    searches(runner);
    libraries(runner, "Co-scheduling (figure 6)", &LIBRARY, &[1, 2, 4, 8]).save("fuzzycast-titles");
    layers(runner);
    hybrid(runner);
    disk(runner);
    if runner.has_traces_for("fuzzycast's variable-rate titles") {
        libraries(runner, "Variable-rate titles (figure 19)", &TRACES, &[1, 2, 3])
            .save("fuzzycast-vbr");
    }
}

fn waits(runner: &Runner) {
    let (x, y) = (Axis::logarithmic("wait, s"), Axis::linear("streams"));
    let mut chart = LineChart::new("Bandwidth against the wait (figure 7)", x, y);
    for wait in [2.0, 10.0, 30.0, 120.0, 600.0] {
        let plan = runner.run(&format!("plan 2h@4M --wait {wait}s"));
        chart.record("busiest second", wait, plan.streams("peak_bps"));
        chart.record("mean", wait, plan.streams("mean_bps"));
        chart.record("lower bound", wait, plan.streams("bound_bps"));
    }
    chart.save("fuzzycast-wait");
}

fn searches(runner: &Runner) {
    let command = format!("plan {FILM} --frame-time 33ms --compare");
    runner.draw(&format!("{command} --horizon 3m"), "fuzzycast-searches");
    let plan = runner.run(&command);
    for name in ["NAIVE", "L-R-SCAN", "R-L-SCAN", "SPIRAL"] {
        let (search, bound) = (plan.item("searches", "search", name), plan.get("bound_bps"));
        report(&format!("{name} as booked, over the bound"), search.get("booked_peak_bps") / bound);
        report(&format!("{name} as sent, over the bound"), search.get("peak_bps") / bound);
    }
}

/// Plots the overhead of broadcasting the first `n` of `titles` together, for each `n` in `counts`.
fn libraries(runner: &Runner, heading: &'static str, titles: &[&str], counts: &[u8]) -> LineChart {
    let mut chart =
        LineChart::new(heading, Axis::linear("titles"), Axis::linear("% over the bound"));
    for &count in counts {
        let plan = runner.run(&format!("plan {} --wait 30s", titles[..count.into()].join(" ")));
        for (curve, key) in [("busiest second", "peak_bps"), ("mean", "mean_bps")] {
            chart.record(curve, count.into(), (plan.over_bound(key) - 1.0) * 100.0);
        }
    }
    chart
}

fn layers(runner: &Runner) {
    let (x, y) = (Axis::linear("layers"), Axis::linear("% of that with one layer"));
    let mut chart = LineChart::new("Layers (figures 8 and 9)", x, y);
    let mut one_layer = None;
    for count in [1, 2, 3, 5, 8] {
        let film = format!("{FILM} --layers {count}");
        let run = runner.run(&format!("simulate {film} --no-unicast --viewers 20"));
        let received = run.get("mean_received_ratio");
        report("a viewer receives, at 30 frames a second", received * 30.0);
        report("most buffered, % of the title", run.get("peak_buffer_ratio") * 100.0);
        let share = received / *one_layer.get_or_insert(received);
        chart.record("viewer's load", count.into(), share * 100.0);
        for goal in ["client", "network"] {
            let plan = runner.run(&format!("plan {film} --layer-goal {goal} --horizon 1s"));
            let ends = plan.list("titles/0/layer_ends_s");
            for end in &ends {
                report("a layer ends, minutes", end / 60.0);
            }
            if goal == "network" {
                let share = network_load(&ends) / network_load(&[LENGTH]);
                chart.record("network load", count.into(), share * 100.0);
            }
        }
    }
    chart.save("fuzzycast-layers");
}

/// The network load by the paper's equation 6, for layers that end at these play times in seconds.
fn network_load(ends: &[f64]) -> f64 {
    let times: Vec<_> = [0.0].iter().chain(ends).map(|end| WAIT + end).collect();
    times.windows(2).map(|layer| layer[1].powf(0.8) * (layer[1] / layer[0]).ln()).sum()
}

fn hybrid(runner: &Runner) {
    let (x, y) = (Axis::logarithmic("viewers a play time"), Axis::linear("streams"));
    let mut chart = LineChart::new("The hybrid scheme (figure 12)", x, y);
    for arrivals in [1.0, 10.0, 100.0] {
        let run = runner.run(&format!("simulate {FILM} --scheme hybrid --arrivals {arrivals}"));
        let rate = arrivals / LENGTH;
        chart.record("hybrid", arrivals, run.streams("mean_bps"));
        chart.record("equation 8", arrivals, 1.0 - rate * WAIT + (rate * (WAIT + LENGTH)).ln());
        chart.record("broadcast alone", arrivals, (1.0 + LENGTH / WAIT).ln());
    }
    chart.save("fuzzycast-hybrid");
}

fn disk(runner: &Runner) {
    let (x, y) = (Axis::logarithmic("memory, % of the title"), Axis::linear("% of the play time"));
    let mut chart = LineChart::new("Time on disk (figure 26)", x, y);
    let viewer = format!("simulate {FILM} --no-unicast --viewers 1 --frame-time 33ms");
    for policy in ["mdp", "mcs"] {
        for (percent, memory) in [(0.2, "7.2MB"), (0.5, "18MB"), (1.0, "36MB"), (2.0, "72MB")] {
            let run = runner.run(&format!("{viewer} --memory {memory} --buffer-policy {policy}"));
            chart.record(policy, percent, run.get("disk_time_ratio") * 100.0);
        }
    }
    chart.save("fuzzycast-disk");
}
