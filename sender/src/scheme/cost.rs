//! What a plan costs, by formula. Rates count frames and parity, without headers.

use std::time::Duration;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::BitRate;

use super::TitlePlan;
use super::fuzzycast::Periods;
use super::hybrid::shortest_period;
use super::plan::Kind;
use crate::calendar::Slot;
use crate::fec::wire_factor;

impl TitlePlan {
    /// The lowest mean rate that serves a viewer at any moment, with this wait.
    pub fn bound(&self) -> BitRate {
        self.timeline().bound(self.wait())
    }

    /// The lowest mean rate that serves this many Poisson arrivals a play time, who each wait for
    /// `wait`. After a frame is sent, the next viewer to need it comes a mean gap later (Zhao, Eager
    /// and Vernon, equation 2).
    pub fn bound_for(&self, arrivals: f64, wait: Duration) -> BitRate {
        let gap = Duration::try_from_secs_f64(self.timeline().duration().as_secs_f64() / arrivals);
        gap.map_or(BitRate::ZERO, |gap| {
            self.timeline().bound(wait.saturating_add(gap.min(Duration::from_secs(1 << 40))))
        })
    }

    /// The mean rate to expect for this many arrivals a play time, unicast included.
    pub fn expected_rate(&self, arrivals: f64) -> BitRate {
        let per_second = arrivals / self.timeline().duration().as_secs_f64();
        match &self.kind {
            Kind::Demand => self.sum_rates(|_, period| 1.0 / (period + 1.0 / per_second)),
            Kind::Hybrid => self.sum_rates(|frame, period| {
                let layer = self.layers().as_slice()
                    [self.layers().of(self.timeline().play_time(frame)).as_usize()];
                let heard = (self.wait() + layer.end.as_duration()).as_secs_f64();
                if period < shortest_period(per_second, heard, self.options().layer_goal) {
                    per_second
                } else {
                    1.0 / period
                }
            }),
            Kind::Merge(merge) => merge.expected_rate(per_second),
            Kind::Unicast => self.timeline().mean_rate() * arrivals,
            // A channel runs while any viewer has come within its last cycle.
            Kind::Opb(segments) if self.options().stop_idle => segments
                .rates()
                .zip(segments.cycles())
                .map(|(rate, cycle)| rate * -(-per_second * cycle).exp_m1())
                .sum(),
            Kind::Fuzzycast | Kind::Opb(_) => self.standing_rate(),
        }
    }

    /// The rate that a viewer must be able to receive. Under the layered schemes a new viewer
    /// hears all that is sent, and one who is alone hears one stream.
    pub fn client_rate(&self, arrivals: f64) -> BitRate {
        match self.kind {
            Kind::Merge(_) | Kind::Opb(_) => self.options().client_rate(self.timeline()),
            Kind::Unicast => self.timeline().mean_rate(),
            _ => self.expected_rate(arrivals).max(self.timeline().mean_rate()),
        }
    }

    /// Under OPB, the most that one channel sends.
    pub fn channel_rate(&self) -> Option<BitRate> {
        if let Kind::Opb(segments) = &self.kind { Some(segments.rate) } else { None }
    }

    /// Adds up frames, each as often a second as `frequency` says for it and its period.
    fn sum_rates(&self, frequency: impl Fn(FrameIndex, f64) -> f64) -> BitRate {
        let periods = Periods::new(self);
        let rate = |frame| {
            let period = periods.ideal(frame) as f64 * Slot::LENGTH.as_secs_f64();
            BitRate::from_bps(self.fec().air_len(frame) as f64 * 8.0 * frequency(frame, period))
        };
        self.timeline().layout().frames().map(rate).sum()
    }

    /// The mean rate when nobody watches.
    fn standing_rate(&self) -> BitRate {
        match &self.kind {
            _ if self.options().needs_leases() => BitRate::ZERO,
            Kind::Opb(segments) => segments.rates().sum(),
            _ => self.sum_rates(|_, period| 1.0 / period),
        }
    }

    /// What one viewer who plays at 1x and shares nothing costs, with parity and headers.
    pub fn stream_rate(&self) -> BitRate {
        let (timeline, fec) = (self.timeline(), self.fec());
        let bytes = timeline.layout().frames().map(|frame| fec.air_len(frame) as u64).sum();
        BitRate::of(bytes, timeline.duration().as_duration())
            * wire_factor(timeline.layout(), self.options().packet_size)
    }

    /// [`Self::expected_rate`], scaled as [`Self::stream_rate`] is to the title's mean rate.
    pub fn expected_wire_rate(&self, viewers: f64) -> BitRate {
        self.expected_rate(viewers) * (self.stream_rate() / self.timeline().mean_rate())
    }

    /// The mean rate when nobody watches, with headers.
    pub(crate) fn wire_rate(&self) -> BitRate {
        self.standing_rate() * wire_factor(self.timeline().layout(), self.options().packet_size)
    }
}
