//! A viewer's link, which may lose packets.

use fuzzycast_receiver::viewer::PacketSet;

/// How a link loses packets: this share, in runs of this mean length (Gilbert's model). Runs of
/// one are losses that strike each packet by itself.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Loss {
    pub(super) share: f64,
    pub(super) burst: f64,
}

pub(super) struct Link {
    rng: fastrand::Rng,
    loss: Loss,
    /// Packets that will pass, and then packets that will be lost. Drawing these is far cheaper
    /// than tossing a coin for each packet.
    clear: u64,
    lost: u64,
}

impl Link {
    pub(super) fn new(loss: Loss, seed: u64) -> Self {
        let mut link = Self { rng: fastrand::Rng::with_seed(seed), loss, clear: 0, lost: 0 };
        link.draw();
        link
    }

    /// A count from zero up with this mean, each as likely to be the last as any other.
    fn geometric(&mut self, mean: f64) -> u64 {
        ((1.0 - self.rng.f64()).ln() / -(1.0 / mean).ln_1p()) as u64
    }

    fn draw(&mut self) {
        let Loss { share, burst } = self.loss;
        self.clear = if share > 0.0 {
            self.geometric(burst.max(1.0) * (1.0 - share) / share)
        } else {
            u64::MAX
        };
        self.lost = 1 + self.geometric((burst - 1.0).max(0.0));
    }

    /// Which of so many packets get through.
    #[inline]
    pub(super) fn pass(&mut self, packets: u8) -> PacketSet {
        let (mut passed, mut next) = (PacketSet::run(0..packets), 0);
        while self.clear < u64::from(packets - next) {
            next += std::mem::take(&mut self.clear) as u8;
            let lost = self.lost.min((packets - next).into()) as u8;
            passed = passed.without(PacketSet::run(next..next + lost));
            (next, self.lost) = (next + lost, self.lost - u64::from(lost));
            if self.lost == 0 {
                self.draw();
            }
        }
        self.clear -= u64::from(packets - next);
        passed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_loses_the_share_that_it_is_told_to() {
        for (share, burst, lost) in
            [(0.1, 1.0, 34_000..36_000), (0.1, 8.0, 32_000..38_000), (0.0, 1.0, 0..1)]
        {
            let mut link = Link::new(Loss { share, burst }, 1);
            let count: u32 = (0..10_000).map(|_| 35 - link.pass(35).count()).sum();
            assert!(lost.contains(&count), "{count}");
        }
    }
}
