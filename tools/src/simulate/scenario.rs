//! The inputs of a simulation: the titles, when clients arrive, how they behave, and their links.

use std::time::Duration;

use fuzzycast_common::story::{PortionIndex, Story};
use fuzzycast_common::units::{BitRate, Moment, PlayTime};
use fuzzycast_receiver::StoreOptions;
use fuzzycast_sender::scheme::TitlePlan;

use super::behaviour::{BehaviourOptions, ViewingPlan};
use super::packet_loss::LossModel;
use crate::story_cost::StoryCost;

/// The same scenario always gives the same results.
pub(super) struct Scenario {
    /// The title, or each portion of the story.
    pub(super) titles: Vec<TitlePlan>,
    pub(super) story: Option<Story>,
    /// Whether clients know their paths from the start, whatever the story's policy assumes.
    pub(super) known_paths: bool,
    /// When each client arrives, in order. A client's index here is its number.
    pub(super) arrivals: Vec<Moment>,
    /// The mean number of arrivals in the time that the title takes to play.
    pub(super) per_play_time: f64,
    /// How long each client waits before it plays.
    pub(super) wait: Duration,
    /// The sender's cap.
    pub(super) max_rate: BitRate,
    pub(super) behaviour: BehaviourOptions,
    /// Whether clients can reach the sender by unicast.
    pub(super) unicast: bool,
    pub(super) link_loss: LossModel,
    /// The speed of each client's switch port, or `None` for no limit.
    pub(super) link_rate: Option<BitRate>,
    pub(super) store: StoreOptions,
    pub(super) seed: u64,
}

impl Scenario {
    /// Linear viewing with the sender's own wait, on links without loss or limit.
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
        let mut scenario = Self {
            wait: titles[0].wait(),
            titles,
            story,
            known_paths: false,
            arrivals: Vec::new(),
            per_play_time,
            max_rate: BitRate::UNLIMITED,
            behaviour: BehaviourOptions::default(),
            unicast: true,
            link_loss: LossModel::default(),
            link_rate: None,
            store: StoreOptions::default(),
            seed,
        };
        let span = scenario.mean_path().0.as_secs_f64() * f64::from(viewers) / per_play_time;
        let mut rng = fastrand::Rng::with_seed(seed);
        scenario.arrivals =
            (0..viewers).map(|_| Moment::from_nanos((span * rng.f64() * 1e9) as u64)).collect();
        scenario.arrivals.sort();
        scenario
    }

    pub(super) fn last_arrival(&self) -> Moment {
        self.arrivals.last().copied().unwrap_or_default()
    }

    /// The duration and the size in bytes of the title, or of a story's paths on average.
    pub(super) fn mean_path(&self) -> (Duration, f64) {
        let timeline = self.titles[0].timeline();
        match &self.story {
            Some(story) => StoryCost::new(story, &self.titles).mean_path(),
            None => (timeline.duration().as_duration(), timeline.layout().size() as f64),
        }
    }

    /// About how long the slowest clients would take to play every portion, if they never had to wait.
    pub(super) fn longest_viewing(&self) -> Duration {
        let durations = self.titles.iter().map(|title| title.timeline().duration().as_duration());
        self.behaviour.longest_viewing(durations.sum())
    }

    /// What the client with this number plays of a title of this duration. Every call gives the same plan.
    pub(super) fn viewing_plan(&self, client: usize, duration: PlayTime) -> ViewingPlan {
        self.behaviour.viewing_plan(duration, self.seed ^ (client as u64 + 1) << 32)
    }

    /// The portions that the client with this number plays. Every call gives the same path.
    pub(super) fn path(&self, client: usize) -> Vec<PortionIndex> {
        let mut path = vec![PortionIndex(0)];
        let Some(story) = &self.story else { return path };
        let mut rng = fastrand::Rng::with_seed(self.seed ^ !(client as u64) << 20);
        while let choices @ [first, ..] = &story.portion(path[path.len() - 1]).next[..] {
            let mut left = rng.f64();
            let chosen = choices.iter().find(|choice| {
                left -= choice.share;
                left < 0.0
            });
            path.push(chosen.unwrap_or(first).to);
        }
        path
    }

    /// Moves the arrivals so that their rate is 1 - cos(x) times its mean, where x turns once in each `period`.
    /// An arrival at phase `even` moves to the x for which x - sin(x) = `even`, which is found by bisection.
    pub(super) fn swing(&mut self, period: Duration) {
        let radian = period.as_secs_f64() / std::f64::consts::TAU;
        for at in &mut self.arrivals {
            let even = at.as_secs_f64() / radian;
            let halve = |(low, high): (f64, f64), _| {
                let middle = low.midpoint(high);
                if middle - middle.sin() < even { (middle, high) } else { (low, middle) }
            };
            let (phase, _) = (0..50).fold((even - 1.0, even + 1.0), halve);
            *at = Moment::from_nanos((phase * radian * 1e9) as u64);
        }
        self.arrivals.sort();
    }

    /// Makes the middle half of the clients arrive `factor` times as fast.
    pub(super) fn surge(&mut self, factor: f64) {
        let from = self.arrivals[self.arrivals.len() / 4];
        let to = self.arrivals[self.arrivals.len() * 3 / 4];
        for at in &mut self.arrivals {
            // The time before the surge, within it and after it. A difference of moments stops at zero.
            *at = from.min(*at) + (to.min(*at) - from).div_f64(factor) + (*at - to);
        }
        self.per_play_time /= 0.5 + 0.5 / factor;
    }
}
