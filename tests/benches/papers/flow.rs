//! Results for Allen, "Optimal Delivery of Multi-Media Content over Networks".

use crate::chart::{Axis, LineChart};
use crate::runner::{JsonOutput, Runner, report};

/// The paper's title, links and buffers. The paper gives neither the sender's rate cap nor the load.
const EXAMPLE: &str =
    "simulate 40m@200k --scheme unicast --max-rate 20M --link-rate 375k --client-buffer 25MB";
/// The title's length in seconds.
const LENGTH: f64 = 2400.0;

pub(crate) fn measure(runner: &mut Runner) {
    for (swing, arrivals) in [("2h", 80), ("2h", 100), ("2h", 120), ("80m", 100)] {
        let viewers = arrivals * 36;
        let load = format!("--swing {swing} --arrivals {arrivals} --viewers {viewers}");
        let run = runner.run(&format!("{EXAMPLE} {load}"));
        report_service(&run);
        report("mean buffer, s", run.get("mean_buffer_s"));
        report("the same in real time, s", run.get("real_time_mean_buffer_s"));
    }
    runner.draw(&format!("{EXAMPLE} --swing 2h --arrivals 100 --viewers 900"), "flow-rate");
    betas(runner);
}

/// Plots the mean buffer against beta. Under overload little rate is spare, so buffers come closest to the
/// level that the reserve rate guarantees, which is equation 16.
fn betas(runner: &Runner) {
    let (x, y) = (Axis::linear("beta"), Axis::linear("mean buffer, s"));
    let mut chart = LineChart::new("Buffers under overload (figure 3)", x, y);
    for beta in [0.0, 0.05, 0.125, 0.2, 0.4] {
        let run = runner.run(&format!("{EXAMPLE} --arrivals 300 --viewers 6000 --beta {beta}"));
        report_service(&run);
        chart.record("measured", beta, run.get("mean_buffer_s"));
        chart.record("equation 16", beta, LENGTH * (0.5 - 1.0 / (2.0 + beta)));
    }
    chart.save("flow-beta");
}

fn report_service(run: &JsonOutput) {
    let gain = run.get("served_viewers") / run.get("real_time_served_viewers") - 1.0;
    report("viewers served, % over real time", gain * 100.0);
    report("busiest second, Mb/s", run.get("peak_bps") / 1e6);
}
