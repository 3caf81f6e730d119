//! Who comes when, to watch what, over which links.

use std::time::Duration;

use fuzzycast_common::story::{PortionIndex, Story};
use fuzzycast_common::units::{BitRate, Moment, PlayTime};
use fuzzycast_receiver::StoreOptions;
use fuzzycast_sender::scheme::TitlePlan;

use super::link::Loss;
use super::script::{Habits, Script};
use crate::branching::Branching;

/// All that decides a simulation.
pub(super) struct Scenario {
    /// The title, or each portion of the story.
    pub(super) titles: Vec<TitlePlan>,
    pub(super) story: Option<Story>,
    /// Whether viewers know their paths, whatever the story's policy assumes.
    pub(super) known_paths: bool,
    /// When each viewer comes, in order.
    pub(super) arrivals: Vec<Moment>,
    /// How many that is in each play time, on average.
    pub(super) per_play_time: f64,
    /// How long each waits before it plays.
    pub(super) wait: Duration,
    pub(super) max_rate: BitRate,
    pub(super) habits: Habits,
    pub(super) unicast: bool,
    pub(super) link_loss: Loss,
    pub(super) link_rate: Option<BitRate>,
    pub(super) store: StoreOptions,
    pub(super) seed: u64,
}

impl Scenario {
    /// Viewers who wait as long as the sender says, on links that lose nothing.
    ///
    /// Given their number, Poisson arrivals are spread uniformly. Drawing them so fixes the mean
    /// rate exactly, which takes the largest term out of the noise.
    pub(super) fn new(
        titles: Vec<TitlePlan>,
        story: Option<Story>,
        per_play_time: f64,
        viewers: u32,
        seed: u64,
    ) -> Self {
        let (wait, (arrivals, known_paths, link_loss, store)) =
            (titles[0].wait(), Default::default());
        let mut scenario = Self {
            titles,
            story,
            known_paths,
            arrivals,
            per_play_time,
            wait,
            max_rate: BitRate::UNLIMITED,
            habits: Habits::default(),
            unicast: true,
            link_loss,
            link_rate: None,
            store,
            seed,
        };
        let (span, mut rng) = (
            scenario.mean_path().0.as_secs_f64() * f64::from(viewers) / per_play_time,
            fastrand::Rng::with_seed(seed),
        );
        scenario.arrivals =
            (0..viewers).map(|_| Moment::from_nanos((span * rng.f64() * 1e9) as u64)).collect();
        scenario.arrivals.sort();
        scenario
    }

    pub(super) fn branching(&self) -> Option<Branching<'_>> {
        Some(Branching {
            story: self.story.as_ref()?,
            timelines: self.titles.iter().map(|title| title.timeline().clone()).collect(),
        })
    }

    /// The length and the size of the title, or of a path on average.
    pub(super) fn mean_path(&self) -> (Duration, f64) {
        let timeline = self.titles[0].timeline();
        self.branching()
            .map_or((timeline.duration().as_duration(), timeline.layout().size() as f64), |it| {
                it.mean_path()
            })
    }

    /// About how long the slowest viewers take over the longest path, if they never have to wait.
    pub(super) fn longest(&self) -> Duration {
        let durations = self.titles.iter().map(|title| title.timeline().duration().as_duration());
        self.habits.longest(durations.sum())
    }

    /// What the viewer with this number does with a title of this length.
    pub(super) fn script(&self, viewer: usize, duration: PlayTime) -> Script {
        self.habits.script(duration, self.seed ^ (viewer as u64 + 1) << 32)
    }

    /// The path of the viewer with this number.
    pub(super) fn path(&self, viewer: usize) -> Vec<PortionIndex> {
        let (mut path, mut rng) =
            (vec![PortionIndex(0)], fastrand::Rng::with_seed(self.seed ^ !(viewer as u64) << 20));
        while let Some(next) = self
            .story
            .as_ref()
            .map(|story| &story.portion(path[path.len() - 1]).next)
            .filter(|next| !next.is_empty())
        {
            let mut left = rng.f64();
            let chosen = next.iter().find(|choice| {
                left -= choice.share;
                left < 0.0
            });
            path.push(chosen.unwrap_or(&next[0]).to);
        }
        path
    }

    /// Has arrivals come at 1 - cos times their mean rate, by bending time.
    pub(super) fn swing(&mut self, period: Duration) {
        let radian = period.as_secs_f64() / std::f64::consts::TAU;
        for at in &mut self.arrivals {
            let even = at.as_secs_f64() / radian;
            let halve = |(low, high): (f64, f64), _| {
                let middle = low.midpoint(high);
                if middle - middle.sin() < even { (middle, high) } else { (low, middle) }
            };
            *at = Moment::from_nanos(
                ((0..50).fold((even - 1.0, even + 1.0), halve).0 * radian * 1e9) as u64,
            );
        }
        self.arrivals.sort();
    }

    /// Has the middle half of the viewers come `factor` times as fast.
    pub(super) fn surge(&mut self, factor: f64) {
        let (from, to) =
            (self.arrivals[self.arrivals.len() / 4], self.arrivals[self.arrivals.len() * 3 / 4]);
        let squeeze = |at: Moment| at.min(from) + (at.min(to) - from).div_f64(factor) + (at - to);
        self.arrivals.iter_mut().for_each(|at| *at = squeeze(*at));
        self.per_play_time /= 0.5 + 0.5 / factor;
    }
}
