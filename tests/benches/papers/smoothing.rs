//! Results for Feng, "Time Constrained Bandwidth Smoothing for Interactive Video-on-Demand Systems".

use crate::chart::{Axis, LineChart};
use crate::runner::{Runner, TRACES, report};

pub(crate) fn measure(runner: &mut Runner) {
    if !runner.has_traces_for("all of smoothing") {
        return;
    }
    let chart = |title, y| LineChart::new(title, Axis::logarithmic("buffer, MB"), y);
    let mut peak = chart("Peak rate (figure 11)", Axis::linear("kb/s"));
    let mut changes = chart("Changes of rate (figure 12)", Axis::logarithmic("changes"));
    let mut deviation = chart("Standard deviation (figure 13)", Axis::linear("kb/s of deviation"));
    let mut residency = chart("Longest in the buffer (for figure 14)", Axis::linear("seconds"));
    for algorithm in ["cba", "mcba", "mvba", "rcbs", "tcba", "rtcba"] {
        for megabytes in [0.5, 1.0, 2.0, 5.0, 10.0, 20.0] {
            let options = format!("--buffer {megabytes}MB --algorithm {algorithm}");
            let plan = runner.run(&format!("smooth {} {options}", TRACES[0]));
            report("unsmoothed, kb/s", plan.get("unsmoothed_peak_bps") / 1e3);
            peak.record(algorithm, megabytes, plan.get("peak_bps") / 1e3);
            changes.record(algorithm, megabytes, plan.get("rate_changes"));
            report("increases", plan.get("rate_increases"));
            deviation.record(algorithm, megabytes, plan.get("rate_stddev_bps") / 1e3);
            residency.record(algorithm, megabytes, plan.get("max_residency_s"));
        }
    }
    peak.save("smoothing-peak");
    changes.save("smoothing-changes");
    deviation.save("smoothing-deviation");
    residency.save("smoothing-residency");
}
