//! Decides which page of the catalogue to multicast next, and when.

use std::sync::Arc;

use fuzzycast_common::units::Moment;

use crate::catalogue::{Catalogue, LISTENER_TURN};

/// Cycles through the catalogue's pages. In a large catalogue the first pages, which list the always-on titles, are
/// *favoured*: they get one announcement in every [`LISTENER_TURN`], since a viewer without unicast depends on them.
#[derive(Default)]
pub(super) struct Announcer {
    catalogue: Option<Arc<Catalogue>>,
    /// Counts announcements modulo [`LISTENER_TURN`]. At zero, a favoured page is sent.
    turn: u16,
    next_favoured: u16,
    next_other: u16,
    next_at: Moment,
}

impl Announcer {
    /// Keeps the position in the cycle, so that the last pages are sent however often the catalogue changes.
    pub(super) fn replace(&mut self, catalogue: Arc<Catalogue>) {
        self.catalogue = Some(catalogue);
    }

    /// The next page's datagram, if one is due.
    pub(super) fn poll_page(&mut self, now: Moment) -> Option<Vec<u8>> {
        if now < self.next_at {
            return None;
        }
        let catalogue = self.catalogue.as_ref()?;
        let favoured = catalogue.favoured_pages();
        let (next, pages) = if favoured > 0 && self.turn == 0 {
            (&mut self.next_favoured, 0..favoured)
        } else {
            (&mut self.next_other, favoured..catalogue.page_count())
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

    /// The pages that are announced within `time`, with the catalogue replaced after each page.
    fn announced(catalogue: Catalogue, time: Duration) -> Vec<Vec<u8>> {
        let catalogue = Arc::new(catalogue);
        let mut announcer = Announcer::default();
        let next = || {
            announcer.replace(Arc::clone(&catalogue));
            let now = announcer.next_wake();
            if now < Moment::ZERO + time { announcer.poll_page(now) } else { None }
        };
        std::iter::from_fn(next).collect()
    }

    fn page_numbers(pages: &[Vec<u8>]) -> impl Iterator<Item = u16> {
        pages.iter().map(|page| Page::decode(page).unwrap().number)
    }

    #[test]
    fn every_page_is_sent_within_the_cycle_that_it_states() {
        for (titles, always_on) in [(0, 0), (30, 30), (500, 0), (500, 11), (500, 300)] {
            let first = Page::decode(&catalogue(titles, always_on).page(0)).unwrap();
            let pages = announced(catalogue(titles, always_on), first.cycle.mul_f64(1.05));
            let numbers: BTreeSet<_> = page_numbers(&pages).collect();
            assert_eq!(numbers.len(), usize::from(first.count), "{titles} and {always_on}");
        }
    }

    #[test]
    fn a_large_library_takes_under_100_kbps_and_lists_always_on_titles_twice_a_second() {
        let pages = announced(catalogue(50_000, 5), Duration::from_secs(10));
        let bits: usize = pages.iter().map(|page| 8 * (page.len() + LINK_OVERHEAD)).sum();
        assert!(bits / 10 < 95_000, "{bits}");
        assert!(page_numbers(&pages).filter(|number| *number == 0).count() >= 20);
    }
}
