//! Results for Zhao, Eager and Vernon, "Scalable On-Demand Streaming of Non-Linear Media".

use crate::chart::{Axis, LineChart};
use crate::runner::{JsonOutput, Runner, TRACES, report};

/// The paper's tree of portions, with a wait of 1% of a path.
const STORY: &str = "tree:3:20m@1M --wait 12s";
/// Frames of 400 ms take under half the time to simulate. OPB does without, since they add a tenth to its rate.
const DEMAND: &str = "--frame-time 400ms";
const MERGE: &str = "--frame-time 400ms --scheme merge";
const OPB: &str = "--scheme opb --stop-idle";
const POLICIES: [&str; 8] =
    ["unrestricted", "nexttwo", "hybrid", "allnext", "pred", "poppath", "popnext", "portion"];

pub(crate) fn measure(runner: &mut Runner) {
    formulas(runner);
    heights(runner);
    for policy in POLICIES {
        simulate(runner, &format!("{DEMAND} --snoop {policy}"), 1000.0);
    }
    simulate(runner, "--scheme fuzzycast --viewers 100", 1000.0);
    protocols(runner);
    slow_ports(runner);
}

fn formulas(runner: &Runner) {
    let x = Axis::logarithmic("viewers a play time");
    let (streams, percent) = (Axis::linear("streams"), Axis::linear("% of a path"));
    let mut bandwidth = LineChart::new("Listening ahead (figures 2 and 5)", x.clone(), streams);
    let mut overhead = LineChart::new("Client overhead (figure 7)", x, percent);
    for arrivals in [1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0] {
        let plan = runner.run(&format!("plan {STORY} --arrivals {arrivals}"));
        for name in POLICIES {
            let policy = plan.item("policies", "policy", name);
            bandwidth.record(name, arrivals, policy.get("mean_bps") / plan.stream());
            overhead.record(name, arrivals, policy.get("client_overhead") * 100.0);
        }
    }
    bandwidth.save("stories-snoop");
    overhead.save("stories-overhead");
}

fn heights(runner: &Runner) {
    let (x, y) = (Axis::linear("height of the tree"), Axis::linear("streams"));
    let mut chart = LineChart::new("Taller trees (figures 3a and 6)", x, y);
    for height in 1..=5 {
        let plan = runner.run(&format!("plan tree:{height}:20m@1M --wait 12s --arrivals 1000"));
        for name in POLICIES {
            let policy = plan.item("policies", "policy", name);
            chart.record(name, height.into(), policy.get("mean_bps") / plan.stream());
        }
    }
    chart.save("stories-height");
    let plan = runner.run("plan tree:4:20m@1M --wait 500ms --arrivals 20");
    let overhead = plan.item("policies", "policy", "unrestricted").get("client_overhead");
    report("unrestricted, % of a path", overhead * 100.0);
}

fn protocols(runner: &Runner) {
    let (x, y) = (Axis::logarithmic("viewers a play time"), Axis::linear("streams"));
    let mut chart = LineChart::new("Merging and OPB (figures 12 and 18)", x, y);
    for arrivals in [1.0, 10.0, 100.0, 1000.0] {
        let mut bound = 0.0;
        for policy in ["hsm-up", "hsm-kp", "opb-up", "opb-kp"] {
            let scheme = if policy.starts_with("opb") { OPB } else { MERGE };
            let run = simulate(runner, &format!("{scheme} --snoop {policy}"), arrivals);
            chart.record(policy, arrivals, run.streams("mean_bps"));
            bound = run.streams("bound_bps");
        }
        chart.record("lower bound", arrivals, bound);
    }
    chart.save("stories-protocols");
    for policy in ["hsm-pop", "hsm-kn"] {
        simulate(runner, &format!("{MERGE} --snoop {policy}"), 1000.0);
    }
    // Long frames make `hsm-kp` look better than it is, so run it with the default frames too.
    simulate(runner, "--scheme merge --snoop hsm-kp", 1000.0);
}

fn simulate(runner: &Runner, options: &str, arrivals: f64) -> JsonOutput {
    let run = runner.run(&format!("simulate {STORY} --arrivals {arrivals} {options}"));
    report("mean, streams", run.streams("mean_bps"));
    report("of which by unicast", run.get("unicast_ratio") * arrivals);
    report("a viewer's busiest second, streams", run.streams("peak_client_bps"));
    run
}

/// Measures OPB on titles that do not branch, for viewers with a low client rate.
fn slow_ports(runner: &mut Runner) {
    let listen = |runner: &Runner, title: &str, rate: f64| {
        let opb = format!("--scheme opb --client-rate {rate}x --no-unicast --viewers 30");
        let run = runner.run(&format!("simulate {title} {opb}"));
        report("mean, streams", run.streams("mean_bps"));
        report("wait, s", run.get("start_delay_s"));
        report("a viewer's busiest second, streams", run.streams("peak_client_bps"));
    };
    listen(runner, "2h@4M --wait 72s", 2.0);
    if runner.has_traces_for("stories' slow ports, on the three films") {
        for trace in TRACES {
            for rate in [1.25, 2.0, 3.0] {
                listen(runner, &format!("{trace} --wait 30s"), rate);
            }
        }
    }
}
