//! What real viewers do that the papers' viewer does not: play faster, seek, and leave early.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::units::{PlayTime, Share, Speed};

/// How the viewers behave. Without any of these, each plays at 1x from start to end.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Viewers")]
pub(super) struct Habits {
    /// Each viewer picks one of these speeds [default: 1]
    #[arg(long = "speed", value_name = "1,1.5,2", value_delimiter = ',')]
    speeds: Vec<Speed>,
    /// Jumps to a random place, on average for each viewer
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
pub(super) struct Script {
    pub(super) speed: Speed,
    /// In order, with a jump between each and the next. The first begins at zero.
    pub(super) stretches: Vec<Range<PlayTime>>,
}

impl Habits {
    /// Whether every viewer is the papers'.
    pub(super) fn is_plain(&self) -> bool {
        self.speeds.is_empty() && self.seeks.is_none() && self.leave.is_none()
    }

    /// The number of jumps is Poisson. Before each stretch, a random place between the viewer and the
    /// end is drawn for each jump that is left, and one more if it will leave. The nearest ends the stretch.
    pub(super) fn script(&self, duration: PlayTime, seed: u64) -> Script {
        let mut rng = fastrand::Rng::with_seed(seed);
        let speed = rng.choice(&self.speeds).copied().unwrap_or_default();
        let leaves = rng.f64() < self.leave.unwrap_or_default().fraction();
        let (mut jumps, mut room) = (0, self.seeks.unwrap_or(0.0));
        loop {
            room += (1.0 - rng.f64()).ln();
            if room <= 0.0 {
                break;
            }
            jumps += 1;
        }

        let (mut stretches, mut from) = (Vec::new(), PlayTime::ZERO);
        for jumps_left in (0..=jumps).rev() {
            let stops = jumps_left + u32::from(leaves);
            let share = if stops == 0 { 1.0 } else { 1.0 - rng.f64().powf(1.0 / f64::from(stops)) };
            let to = PlayTime::from(from.as_duration() + (duration - from).mul_f64(share));
            stretches.push(from..if stops == 0 { duration } else { to });
            from = PlayTime::from_millis(rng.u32(..duration.as_millis()));
        }
        Script { speed, stretches }
    }

    /// About how long the slowest viewers take over a title, if they never have to wait.
    pub(super) fn longest(&self, duration: Duration) -> Duration {
        let slowest = self.speeds.iter().min().copied().unwrap_or_default().min(Speed::NORMAL);
        slowest.time_for(duration).mul_f64(1.0 + self.seeks.unwrap_or(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn viewers_jump_leave_and_pick_speeds_as_often_as_asked() {
        let (speeds, hour) = (vec![1.0.into(), 2.0.into()], PlayTime::from_millis(3_600_000));
        let habits = Habits { speeds, seeks: Some(3.0), leave: Some(Share::percent(30)) };
        let scripts: Vec<_> = (0..10_000).map(|seed| habits.script(hour, seed)).collect();
        let mean = |of: &dyn Fn(&Script) -> f64| scripts.iter().map(of).sum::<f64>() / 1e4;
        assert!((mean(&|it| it.stretches.len() as f64 - 1.0) - 3.0).abs() < 0.05);
        assert!((mean(&|it| (it.stretches.last().unwrap().end < hour).into()) - 0.3).abs() < 0.02);
        assert!((mean(&|it| it.speed.into()) - 1.5).abs() < 0.02);
        assert_eq!(Habits::default().script(hour, 1).stretches, [PlayTime::ZERO..hour]);
    }
}
