//! What a plan costs. Rates count frames and parity, without headers unless stated. `arrivals` is the mean number of
//! viewers who start the title, as a Poisson process, in the time that it takes to play.

use std::time::Duration;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::units::BitRate;

use super::{TitlePlan, opb::Segments};

impl TitlePlan {
    /// The lowest mean rate at which any scheme could serve a viewer who joins at any moment, with this plan's wait.
    pub fn bound(&self) -> BitRate {
        self.timeline().bound(self.wait())
    }

    /// The lowest mean rate that serves `arrivals` viewers who each wait for `wait`. After a frame is sent, the next
    /// viewer to need it arrives one mean gap later (Zhao, Eager and Vernon, equation 2).
    pub fn bound_for(&self, arrivals: f64, wait: Duration) -> BitRate {
        let gap = Duration::try_from_secs_f64(self.timeline().duration().as_secs_f64() / arrivals);
        gap.map_or(BitRate::ZERO, |gap| {
            self.timeline().bound(wait.saturating_add(gap.min(Duration::from_secs(1 << 40))))
        })
    }

    /// The mean rate that the sender can expect to send, unicast included.
    pub fn expected_rate(&self, arrivals: f64) -> BitRate {
        (self.options.definition().expected_rate)(self, arrivals)
    }

    /// The rate that a viewer must be able to receive. Under the layered schemes, a new viewer receives all that is
    /// sent, and a lone viewer receives the title's mean rate.
    pub fn client_rate(&self, arrivals: f64) -> BitRate {
        if self.options.definition().keeps_client_rate {
            self.options.client_rate(self.timeline())
        } else if self.options.scheme() == Scheme::Unicast {
            self.timeline().mean_rate()
        } else {
            self.expected_rate(arrivals).max(self.timeline().mean_rate())
        }
    }

    /// Under `opb`, the highest rate of one channel.
    pub fn channel_rate(&self) -> Option<BitRate> {
        self.details::<Segments>().map(|segments| segments.limits.rate)
    }

    /// The rate of one viewer who plays at 1x and shares nothing, with parity and headers.
    pub fn stream_rate(&self) -> BitRate {
        let (timeline, fec) = (self.timeline(), &self.fec);
        let bytes = timeline.layout().frames().map(|frame| fec.payload_len(frame) as u64).sum();
        BitRate::of(bytes, timeline.duration().as_duration()) * fec.wire_factor()
    }

    /// [`Self::expected_rate`], with seals and headers.
    pub fn expected_wire_rate(&self, viewers: f64) -> BitRate {
        self.expected_rate(viewers) * self.fec.wire_factor()
    }

    /// The mean rate when nobody watches, with headers. It is zero unless the title is always on.
    pub(crate) fn wire_rate(&self) -> BitRate {
        if self.options.needs_leases() { BitRate::ZERO } else { self.expected_wire_rate(0.0) }
    }
}
