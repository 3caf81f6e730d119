use std::time::Duration;

use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::keys::SigningKey;
use fuzzycast_common::secrecy::Secrecy;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_common::wire::{LINK_OVERHEAD, Page};

/// Sends the pages of a catalogue in turn, for ever.
#[derive(Debug, Default)]
pub(crate) struct Announcer {
    pages: Vec<Vec<u8>>,
    interval: Duration,
    next_page: usize,
    next_at: Moment,
}

impl Announcer {
    /// A viewer waits up to this long to hear of a title, on top of the wait.
    const SHORTEST_CYCLE: Duration = Duration::from_millis(250);

    /// The most that announcements may cost beside a broadcast of this rate.
    pub(crate) fn budget(broadcast: BitRate) -> BitRate {
        BitRate::from_bps(64e3) + broadcast * 0.005
    }

    /// Signs a catalogue that repeats as often as `budget` allows.
    pub(crate) fn new(
        key: &SigningKey,
        secrecy: &Secrecy,
        station: Station,
        revision: u32,
        listings: Vec<Listing>,
        budget: BitRate,
    ) -> Self {
        let split = Page::split(listings, station.packet_size);
        let count = split.len() as u16;
        let mut pages: Vec<_> = (0..)
            .zip(split)
            .map(|(number, listings)| Page {
                station,
                revision,
                cycle: Duration::ZERO,
                number,
                count,
                listings,
            })
            .collect();
        let bytes: usize =
            pages.iter().map(|page| secrecy.wrap(page.encode(key)).len() + LINK_OVERHEAD).sum();
        let cycle = budget.time_for(bytes as u64).max(Self::SHORTEST_CYCLE);
        pages.iter_mut().for_each(|page| page.cycle = cycle);
        let pages = pages.iter().map(|page| secrecy.wrap(page.encode(key))).collect();
        Self { pages, interval: cycle / count.into(), ..Self::default() }
    }

    pub(crate) fn pages(&self) -> &[Vec<u8>] {
        &self.pages
    }

    /// Goes on with a later catalogue from the same place, so that the last pages get their turn however
    /// often it changes.
    pub(super) fn replace(&mut self, later: Self) {
        *self = Self { next_page: self.next_page % later.pages.len(), ..later };
    }

    /// The page to send, if it is time.
    pub(super) fn poll_page(&mut self, now: Moment) -> Option<&[u8]> {
        if self.next_wake() > now {
            return None;
        }
        self.next_at = now + self.interval;
        let page = self.next_page;
        self.next_page = (page + 1) % self.pages.len();
        Some(&self.pages[page])
    }

    pub(super) fn next_wake(&self) -> Moment {
        if self.pages.is_empty() { Moment::NEVER } else { self.next_at }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_page_gets_its_turn_though_the_catalogue_changes_after_each() {
        let catalogue =
            || Announcer { pages: vec![vec![0], vec![1], vec![2]], ..Announcer::default() };
        let mut announcer = catalogue();
        let sent = [(); 4].map(|()| {
            announcer.replace(catalogue());
            announcer.poll_page(Moment::ZERO).unwrap()[0]
        });
        assert_eq!(sent, [0, 1, 2, 0]);
    }
}
