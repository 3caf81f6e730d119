//! A viewer's link, which may lose packets.

use fuzzycast_receiver::viewer::PacketSet;

pub(super) struct Link {
    rng: fastrand::Rng,
    loss: f64,
    /// Packets that will pass before the next is lost. Drawing this is far cheaper than tossing a
    /// coin for each packet.
    clear: u64,
}

impl Link {
    pub(super) fn new(loss: f64, seed: u64) -> Self {
        let mut link = Self { rng: fastrand::Rng::with_seed(seed), loss, clear: 0 };
        link.draw();
        link
    }

    fn draw(&mut self) {
        let uniform = 1.0 - self.rng.f64();
        self.clear =
            if self.loss > 0.0 { (uniform.ln() / (1.0 - self.loss).ln()) as u64 } else { u64::MAX };
    }

    /// Which of a record's packets are lost.
    #[inline]
    pub(super) fn losses(&mut self, packets: u8) -> PacketSet {
        let (mut lost, mut next) = (PacketSet::default(), 0);
        while self.clear < u64::from(packets - next) {
            next += self.clear as u8 + 1;
            lost = lost.with(PacketSet::run(next - 1..next));
            self.draw();
        }
        self.clear -= u64::from(packets - next);
        lost
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_loses_the_share_that_it_is_told_to() {
        let mut link = Link::new(0.1, 1);
        let lost: usize =
            (0..10_000).flat_map(|_| link.losses(35).runs()).map(|run| run.len()).sum();
        assert!((34_000..36_000).contains(&lost), "{lost}");
        assert!(Link::new(0.0, 1).losses(63).is_empty());
    }
}
