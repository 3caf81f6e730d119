//! Random loss of multicast packets on a viewer's link.

use fuzzycast_receiver::viewer::PacketSet;

/// Gilbert's model, in which runs of packets that pass alternate with runs that are lost.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LossModel {
    /// The fraction of all packets that is lost.
    pub(super) share: f64,
    /// The mean length of a run of losses, in packets. With 1, each packet is lost independently.
    pub(super) mean_run: f64,
}

pub(super) struct LossyLink {
    rng: fastrand::Rng,
    loss: LossModel,
    /// How many more packets pass, and how many are then lost. Drawing these lengths is far cheaper than a
    /// random number for each packet.
    to_pass: u64,
    to_lose: u64,
}

impl LossyLink {
    pub(super) fn new(loss: LossModel, seed: u64) -> Self {
        let mut link = Self { rng: fastrand::Rng::with_seed(seed), loss, to_pass: 0, to_lose: 0 };
        link.draw_runs();
        link
    }

    /// Draws from the geometric distribution on 0, 1, 2... that has this mean.
    fn geometric(&mut self, mean: f64) -> u64 {
        ((1.0 - self.rng.f64()).ln() / -(1.0 / mean).ln_1p()) as u64
    }

    fn draw_runs(&mut self) {
        let LossModel { share, mean_run } = self.loss;
        let mean_gap = mean_run.max(1.0) * (1.0 - share) / share;
        self.to_pass = if share > 0.0 { self.geometric(mean_gap) } else { u64::MAX };
        self.to_lose = 1 + self.geometric((mean_run - 1.0).max(0.0));
    }

    /// Sends a number of packets, and returns the places of those that get through.
    #[inline]
    pub(super) fn pass(&mut self, packets: u8) -> PacketSet {
        let mut passed = PacketSet::run(0..packets);
        let mut next = 0;
        while self.to_pass < u64::from(packets - next) {
            next += std::mem::take(&mut self.to_pass) as u8;
            let lost = self.to_lose.min((packets - next).into()) as u8;
            passed = passed.without(PacketSet::run(next..next + lost));
            next += lost;
            self.to_lose -= u64::from(lost);
            if self.to_lose == 0 {
                self.draw_runs();
            }
        }
        self.to_pass -= u64::from(packets - next);
        passed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_loses_the_given_share_of_packets() {
        let cases = [(0.1, 1.0, 34_000..36_000), (0.1, 8.0, 32_000..38_000), (0.0, 1.0, 0..1)];
        for (share, mean_run, lost) in cases {
            let mut link = LossyLink::new(LossModel { share, mean_run }, 1);
            let count: u32 = (0..10_000).map(|_| 35 - link.pass(35).count()).sum();
            assert!(lost.contains(&count), "{count}");
        }
    }
}
