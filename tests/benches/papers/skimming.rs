//! Results for Zhao, Eager and Vernon, "Efficient Delivery Techniques for Variable Bit Rate Multimedia".

use crate::chart::{Axis, LineChart};
use crate::runner::{JsonOutput, Runner, TRACES, report};

const BASELINES: [&str; 2] = ["latest-patch", "partition"];
/// The options wherever a figure does not vary them.
const MERGE: &str = "--scheme merge --client-rate 1.2x --arrivals 200";
/// The film for sweeps over a parameter. Frames of 400 ms halve the time that the simulations take.
const FILM: &str = "trace:jurassic-park.dat --scheme merge --frame-time 400ms";

pub(crate) fn measure(runner: &mut Runner) {
    if runner.has_traces_for("all of skimming") {
        bounds(runner);
        films(runner);
        demands(runner);
        client_rates(runner);
        buffers(runner);
    }
}

fn bounds(runner: &Runner) {
    let (x, y) = (Axis::logarithmic("viewers a play time"), Axis::linear("streams"));
    let mut chart = LineChart::new("Lower bounds (figure 4a)", x, y);
    let names = ["Jurassic Park", "Star Wars IV", "Mars to China"];
    for (name, source) in names.into_iter().zip(TRACES).chain([("constant rate", "1h@1M")]) {
        for arrivals in [1.0, 10.0, 100.0, 1000.0] {
            let plan = runner.run(&format!("plan {source} --wait 500ms --arrivals {arrivals}"));
            chart.record(name, arrivals, plan.streams("bound_bps"));
        }
    }
    chart.save("skimming-bounds");
}

fn films(runner: &Runner) {
    for trace in TRACES {
        let film = format!("{trace} {MERGE}");
        let plan = runner.run(&format!("plan {film} --wait 500ms"));
        let wait = plan.get("titles/0/wait_s") / plan.get("titles/0/duration_s");
        report("least wait, % of the play time", wait * 100.0);
        let run = runner.run(&format!("simulate {film}"));
        report("merge, streams", run.streams("mean_bps"));
        report("its wait, s", run.get("start_delay_s"));
        for name in BASELINES {
            report(&format!("{name}, streams"), baseline(&run, name));
            report("its wait, s", run.item("baselines", "name", name).get("wait_s"));
        }
        report("most buffered, % of the title", run.get("peak_buffer_ratio") * 100.0);
        let excess = run.streams("peak_client_bps") / 1.2 - 1.0;
        report("a viewer's busiest second, % over the client rate", excess * 100.0);
    }
    // The baselines make this film's viewers wait longer than `merge` does, so compare again at a longer wait.
    let run = runner.run(&format!("simulate {} {MERGE} --wait 43s", TRACES[1]));
    report("merge, streams", run.streams("mean_bps"));
    for name in BASELINES {
        report(name, baseline(&run, name));
    }
}

fn demands(runner: &Runner) {
    let (x, y) = (Axis::logarithmic("viewers a play time"), Axis::linear("streams"));
    let mut chart = LineChart::new("Jurassic Park at 1.2x (figure 8)", x, y);
    for arrivals in [10.0, 30.0, 100.0, 500.0] {
        let run = runner.run(&format!("simulate {FILM} --client-rate 1.2x --arrivals {arrivals}"));
        compare(&mut chart, arrivals, &run);
    }
    chart.save("skimming-demand");
}

fn client_rates(runner: &Runner) {
    let (x, y) = (Axis::linear("client rate, % over the mean"), Axis::linear("streams"));
    let mut chart = LineChart::new("Jurassic Park, 200 viewers (figure 9)", x, y);
    for rate in [1.2, 1.35, 1.5, 2.0] {
        let run = runner.run(&format!("simulate {FILM} --client-rate {rate}x --arrivals 200"));
        compare(&mut chart, (rate - 1.0) * 100.0, &run);
    }
    chart.save("skimming-rate");
}

fn buffers(runner: &Runner) {
    let (x, y) = (Axis::linear("client buffer, % of the title"), Axis::linear("streams"));
    let mut chart = LineChart::new("Jurassic Park, small buffers (figure 10)", x, y);
    let film = format!("{} {MERGE}", TRACES[0]);
    for (curve, option) in [("merge", ""), ("smooth streams", " --smooth-streams")] {
        for megabytes in [17, 26, 34, 52, 69] {
            let plan = runner.run(&format!("plan {film} --client-buffer {megabytes}MB{option}"));
            let share = f64::from(megabytes) * 1e6 / plan.get("titles/0/size_bytes");
            chart.record(curve, share * 100.0, plan.streams("mean_bps"));
        }
    }
    chart.save("skimming-buffer");
}

fn compare(chart: &mut LineChart, x: f64, run: &JsonOutput) {
    chart.record("merge", x, run.streams("mean_bps"));
    for name in BASELINES {
        chart.record(name, x, baseline(run, name));
    }
}

/// The mean rate of one of [`BASELINES`], in streams.
fn baseline(run: &JsonOutput, name: &str) -> f64 {
    run.item("baselines", "name", name).get("mean_bps") / run.stream()
}
