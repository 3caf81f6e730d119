//! Viewers who change speed, seek or leave early. The papers assume linear viewing: at 1x, from start to end.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::units::{PlayTime, Share, Speed};

/// How the viewers behave. Without any of these, each plays at 1x from start to end.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Viewers")]
pub(super) struct BehaviourOptions {
    /// Each viewer picks one of these speeds [default: 1]
    #[arg(long = "speed", value_name = "1,1.5,2", value_delimiter = ',')]
    speeds: Vec<Speed>,
    /// How many times each viewer jumps to a random place, on average
    #[arg(long, value_name = "N", value_parser = parse_seeks)]
    seeks: Option<f64>,
    /// Viewers who stop at a random place
    #[arg(long, value_name = "SHARE")]
    leave: Option<Share>,
}

fn parse_seeks(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|n| (0.0..=100.0).contains(n)).ok_or("give a number from 0 to 100")
}

/// What one viewer plays.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct ViewingPlan {
    pub(super) speed: Speed,
    /// In the order played, with a seek between each and the next. The first begins at zero.
    pub(super) ranges: Vec<Range<PlayTime>>,
}

impl BehaviourOptions {
    /// Whether every viewer plays at 1x from start to end.
    pub(super) fn is_linear(&self) -> bool {
        self.speeds.is_empty() && self.seeks.is_none() && self.leave.is_none()
    }

    /// Draws one viewer's plan. Each remaining seek, and an early exit, gets a random position between the viewer's
    /// and the title's end. The nearest of those positions ends the range that is playing.
    pub(super) fn viewing_plan(&self, duration: PlayTime, seed: u64) -> ViewingPlan {
        let mut rng = fastrand::Rng::with_seed(seed);
        let speed = rng.choice(&self.speeds).copied().unwrap_or_default();
        let leaves = rng.f64() < self.leave.unwrap_or_default().fraction();
        // A Poisson count: how many exponential gaps fit within the mean.
        let mut seeks = 0;
        let mut room = self.seeks.unwrap_or(0.0) + (1.0 - rng.f64()).ln();
        while room > 0.0 {
            seeks += 1;
            room += (1.0 - rng.f64()).ln();
        }

        let mut ranges = Vec::new();
        let mut from = PlayTime::ZERO;
        for seeks_left in (0..=seeks).rev() {
            let stops = seeks_left + u32::from(leaves);
            let share = if stops == 0 { 1.0 } else { 1.0 - rng.f64().powf(1.0 / f64::from(stops)) };
            let to = PlayTime::from(from.as_duration() + (duration - from).mul_f64(share));
            ranges.push(from..if stops == 0 { duration } else { to });
            from = PlayTime::from_millis(rng.u32(..duration.as_millis()));
        }
        ViewingPlan { speed, ranges }
    }

    /// About how long the slowest viewers take over a title, if they never have to wait.
    pub(super) fn longest_viewing(&self, duration: Duration) -> Duration {
        let slowest = self.speeds.iter().min().copied().unwrap_or_default().min(Speed::NORMAL);
        slowest.time_for(duration).mul_f64(1.0 + self.seeks.unwrap_or(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn viewers_seek_leave_and_pick_speeds_as_often_as_asked() {
        let hour = PlayTime::from_millis(3_600_000);
        let speeds = vec![1.0.into(), 2.0.into()];
        let behaviour =
            BehaviourOptions { speeds, seeks: Some(3.0), leave: Some(Share::percent(30)) };
        let plans: Vec<_> = (0..10_000).map(|seed| behaviour.viewing_plan(hour, seed)).collect();
        let mean = |of: &dyn Fn(&ViewingPlan) -> f64| plans.iter().map(of).sum::<f64>() / 1e4;
        assert!((mean(&|it| it.ranges.len() as f64 - 1.0) - 3.0).abs() < 0.05);
        assert!((mean(&|it| (it.ranges.last().unwrap().end < hour).into()) - 0.3).abs() < 0.02);
        assert!((mean(&|it| it.speed.into()) - 1.5).abs() < 0.02);
        let linear = BehaviourOptions::default().viewing_plan(hour, 1);
        assert_eq!(linear.ranges, [PlayTime::ZERO..hour]);
    }
}
