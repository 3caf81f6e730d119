use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, Layers, Scheme};
use fuzzycast_common::title::{FrameIndex, Stripe, Timeline};
use fuzzycast_common::units::{BitRate, ByteSize, PlayTime};

use super::demand::Demand;
use super::fuzzycast::{Fuzzycast, Periods};
use super::hybrid::{Hybrid, shortest_period};
use super::merge::{Merge, MergePlan};
use super::{Carriage, Policy, SchemeOptions, layering};
use crate::schedule::{Slot, wire_factor};

/// Why a title cannot be sent as the options ask.
#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    /// The client rate is far below the title's.
    #[error("viewers would wait for days at this --client-rate; raise it")]
    Rate,
    /// The title needs a buffer of at least this size.
    #[error(
        "it needs a --client-buffer of {0} or more; raise that or --client-rate, or shorten --wait"
    )]
    Buffer(ByteSize),
}

#[derive(Clone, Debug)]
enum Kind {
    Fuzzycast,
    Demand,
    Hybrid,
    Merge(MergePlan),
}

/// How one title is to be broadcast: all that can be worked out before it goes on the air.
#[derive(Clone, Debug)]
pub struct TitlePlan {
    timeline: Arc<Timeline>,
    carriage: Arc<Carriage>,
    options: SchemeOptions,
    layers: Layers,
    kind: Kind,
}

impl TitlePlan {
    /// Plans a title.
    pub fn new(timeline: Arc<Timeline>, options: &SchemeOptions) -> Result<Self, PlanError> {
        let count = if options.scheme() == Scheme::Merge { 1 } else { options.layers };
        let layers = layering::optimal(&timeline, options.wait, count, options.layer_goal);
        let loss = options.loss.unwrap_or_default();
        let carriage = Arc::new(Carriage::new(
            Arc::clone(&timeline),
            &layers,
            options.packet_size,
            options.wait,
            loss,
        ));
        let kind = match options.scheme() {
            Scheme::Fuzzycast => Kind::Fuzzycast,
            Scheme::Demand => Kind::Demand,
            Scheme::Hybrid => Kind::Hybrid,
            Scheme::Merge => Kind::Merge(MergePlan::new(&carriage, options)?),
        };
        Ok(Self { timeline, carriage, options: options.clone(), layers, kind })
    }

    pub(crate) fn carriage(&self) -> &Arc<Carriage> {
        &self.carriage
    }

    /// The stripe that a frame is in, if the title has parity.
    pub fn stripe(&self, frame: FrameIndex) -> Option<Stripe> {
        self.carriage.stripe(frame).map(|(stripe, _)| stripe)
    }

    /// When its frames play.
    pub fn timeline(&self) -> &Arc<Timeline> {
        &self.timeline
    }

    /// The options that it was planned with.
    pub fn options(&self) -> &SchemeOptions {
        &self.options
    }

    /// Its layers.
    pub fn layers(&self) -> &Layers {
        &self.layers
    }

    /// How many groups it needs while it is on the air.
    pub fn channels(&self) -> u8 {
        if let Kind::Merge(_) = self.kind { Channel::COUNT } else { self.layers.count() }
    }

    /// After how long a viewer can play with nothing but multicast.
    pub fn wait(&self) -> Duration {
        if let Kind::Merge(merge) = &self.kind { merge.wait } else { self.options.wait }
    }

    /// The lowest mean rate that serves a viewer at any moment, with this wait.
    pub fn bound(&self) -> BitRate {
        self.timeline.bound(self.wait())
    }

    /// The lowest mean rate that serves this many Poisson arrivals a play time, who each wait for
    /// `wait`. After a frame is sent, the next viewer to need it comes a mean gap later (Zhao, Eager
    /// and Vernon, equation 2).
    pub fn bound_for(&self, arrivals: f64, wait: Duration) -> BitRate {
        self.timeline.bound(wait + self.timeline.duration().as_duration().div_f64(arrivals))
    }

    /// The mean rate to expect for this many arrivals a play time, unicast included.
    pub fn expected_rate(&self, arrivals: f64) -> BitRate {
        let per_second = arrivals / self.timeline.duration().as_secs_f64();
        let wait = self.wait().as_secs_f64();
        match &self.kind {
            Kind::Fuzzycast => self.standing_rate(),
            Kind::Demand => self.sum_rates(|_, period| 1.0 / (period + 1.0 / per_second)),
            Kind::Hybrid => self.sum_rates(|play_time, period| {
                let heard = wait
                    + self.layers.as_slice()[self.layers.of(play_time).as_usize()]
                        .end
                        .as_secs_f64();
                if period < shortest_period(per_second, heard, self.options.layer_goal) {
                    per_second
                } else {
                    1.0 / period
                }
            }),
            Kind::Merge(merge) => merge.expected_rate(per_second),
        }
    }

    /// The rate that a viewer must be able to receive. Under the layered schemes a new viewer
    /// hears all that is sent, and one who is alone hears one stream.
    pub fn client_rate(&self, arrivals: f64) -> BitRate {
        match self.kind {
            Kind::Merge(_) => self.options.client_rate(&self.timeline),
            _ => self.expected_rate(arrivals).max(self.timeline.mean_rate()),
        }
    }

    /// Adds up frames, each as often a second as `frequency` says for its play time and period.
    fn sum_rates(&self, frequency: impl Fn(PlayTime, f64) -> f64) -> BitRate {
        let (periods, layout) = (Periods::new(self), self.timeline.layout());
        let rate = |frame| {
            let play_time = self.carriage.send_by(frame);
            let period = periods.ideal(play_time) as f64 * Slot::LENGTH.as_secs_f64();
            BitRate::from_bps(
                self.carriage.air_len(frame) as f64 * 8.0 * frequency(play_time, period),
            )
        };
        layout.frames().map(rate).sum()
    }

    /// The mean rate when nobody watches, without headers.
    fn standing_rate(&self) -> BitRate {
        if let Kind::Fuzzycast = self.kind {
            self.sum_rates(|_, period| 1.0 / period)
        } else {
            BitRate::ZERO
        }
    }

    /// The mean rate on the wire when nobody watches.
    pub fn wire_rate(&self) -> BitRate {
        self.standing_rate() * wire_factor(self.timeline.layout(), self.options.packet_size)
    }

    pub(crate) fn policy(&self) -> Box<dyn Policy> {
        match &self.kind {
            Kind::Fuzzycast => Box::new(Fuzzycast::new(self)),
            Kind::Demand => Box::new(Demand::new(Arc::clone(&self.carriage))),
            Kind::Hybrid => Box::new(Hybrid::new(self.clone())),
            Kind::Merge(merge) => Box::new(Merge::new(Arc::clone(&self.timeline), merge)),
        }
    }
}
