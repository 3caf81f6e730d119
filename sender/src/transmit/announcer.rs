use std::sync::Arc;

use fuzzycast_common::units::Moment;

use crate::catalogue::{Catalogue, LISTENER_TURN};

/// Sends the pages of a catalogue in turn, for ever. Those with titles for listeners may get more turns.
#[derive(Default)]
pub(super) struct Announcer {
    catalogue: Option<Arc<Catalogue>>,
    /// It counts up to [`LISTENER_TURN`].
    turn: u16,
    /// The next page among the favoured ones, and among the others.
    next_favoured: u16,
    next_other: u16,
    next_at: Moment,
}

impl Announcer {
    /// Goes on with a later catalogue from the same place, so that the last pages get their turn however
    /// often it changes.
    pub(super) fn replace(&mut self, later: Arc<Catalogue>) {
        self.catalogue = Some(later);
    }

    /// The page to send, if it is time.
    pub(super) fn poll_page(&mut self, now: Moment) -> Option<Vec<u8>> {
        let catalogue = self.catalogue.as_ref().filter(|_| now >= self.next_at)?;
        let favoured = catalogue.favoured_pages();
        let (next, pages) = match favoured > 0 && self.turn == 0 {
            true => (&mut self.next_favoured, 0..favoured),
            false => (&mut self.next_other, favoured..catalogue.page_count()),
        };
        let number = if pages.contains(next) { *next } else { pages.start };
        *next = number + 1;
        self.turn = (self.turn + 1) % LISTENER_TURN;
        self.next_at = now + catalogue.pause(number);
        Some(catalogue.page(number))
    }

    pub(super) fn next_wake(&self) -> Moment {
        if self.catalogue.is_none() { Moment::NEVER } else { self.next_at }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::time::Duration;

    use fuzzycast_common::wire::{LINK_OVERHEAD, Page};

    use super::*;
    use crate::catalogue::tests::catalogue;

    /// What is announced in this long, though the catalogue is replaced after each page.
    fn announced(catalogue: Catalogue, time: Duration) -> Vec<Vec<u8>> {
        let (catalogue, mut announcer) = (Arc::new(catalogue), Announcer::default());
        let next = || {
            announcer.replace(Arc::clone(&catalogue));
            let now = Some(announcer.next_wake()).filter(|now| *now < Moment::ZERO + time)?;
            announcer.poll_page(now)
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn every_page_gets_its_turn_within_the_cycle_that_it_states() {
        for (titles, standing) in [(0, 0), (30, 30), (500, 0), (500, 11), (500, 300)] {
            let Page { cycle, count, .. } =
                Page::decode(&catalogue(titles, standing).page(0)).unwrap();
            let pages = announced(catalogue(titles, standing), cycle.mul_f64(1.05));
            let numbers: BTreeSet<_> =
                pages.iter().map(|it| Page::decode(it).unwrap().number).collect();
            assert_eq!(numbers.len(), usize::from(count), "{titles} and {standing}");
        }
    }

    #[test]
    fn a_large_library_takes_under_100_kilobits_a_second_and_listeners_hear_of_theirs_twice_a_second()
     {
        let pages = announced(catalogue(50_000, 5), Duration::from_secs(10));
        let bits: usize = pages.iter().map(|page| 8 * (page.len() + LINK_OVERHEAD)).sum();
        assert!(bits / 10 < 95_000, "{bits}");
        assert!(pages.iter().filter(|it| Page::decode(it).unwrap().number == 0).count() >= 20);
    }
}
