//! The search for a nearby slot when a frame's ideal slot is full (FindNeighbour in the Fuzzycast paper, 2.1.2).

use std::fmt;

use super::slot::Slot;

/// The order in which slots are tried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Scan {
    /// Never move a frame
    Naive,
    /// Earlier slots, then later ones
    LRScan,
    /// Later slots, then earlier ones
    RLScan,
    /// Both ways at once, reaching both limits together
    #[default]
    Spiral,
}

/// Which of the slots with room is taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Fit {
    /// The first that the scan finds
    #[default]
    First,
    /// The emptiest
    Best,
}

/// How the calendar looks for room. The sender uses the default; the rest are for comparison.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::Args)]
pub struct Search {
    /// The order in which the calendar tries slots
    #[arg(long, value_enum, default_value_t)]
    pub scan: Scan,
    /// Which slot with room it takes
    #[arg(long, value_enum, default_value_t)]
    pub fit: Fit,
}

impl fmt::Display for Search {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match (self.scan, self.fit) {
            (Scan::Naive, _) => "NAIVE",
            (_, Fit::Best) => "best fit",
            (Scan::LRScan, _) => "L-R-SCAN",
            (Scan::RLScan, _) => "R-L-SCAN",
            (Scan::Spiral, _) => "SPIRAL",
        })
    }
}

/// The slots that a booking may take.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    pub(crate) earliest: Slot,
    pub(crate) ideal: Slot,
    /// In any later slot, the frame would miss a viewer's deadline.
    pub(crate) latest: Slot,
}

impl Window {
    /// This window without the slots before `first`. If that leaves none, the window is `first` alone.
    pub(crate) fn not_before(self, first: Slot) -> Self {
        let open = |slot: Slot| slot.max(first);
        Self { earliest: open(self.earliest), ideal: open(self.ideal), latest: open(self.latest) }
    }
}

impl Scan {
    /// Every slot this close to the ideal one is tried. Further out the steps grow, as a window may have thousands.
    const THOROUGH: u64 = 16;

    /// The window's slots, from the ideal one outwards.
    fn order(self, window: Window) -> impl Iterator<Item = Slot> {
        let (back, forward) = match self {
            Self::Naive => (0, 0),
            _ => (window.ideal - window.earliest, window.latest - window.ideal),
        };
        let (mut went_back, mut went_forward) = (0, 0);
        let step = |went: u64, limit: u64| (went + 1 + went / Self::THOROUGH).min(limit);
        let neighbours = std::iter::from_fn(move || {
            if (went_back, went_forward) == (back, forward) {
                return None;
            }
            let go_back = match self {
                Self::Naive | Self::LRScan => went_back < back,
                Self::RLScan => went_forward == forward,
                Self::Spiral if went_back == back => false,
                // Bresenham's line from (0, 0) to (back, forward), as in the paper's figure 4.
                Self::Spiral => (went_back + 1) * forward <= (went_forward + 1) * back,
            };
            Some(if go_back {
                went_back = step(went_back, back);
                window.ideal - went_back
            } else {
                went_forward = step(went_forward, forward);
                window.ideal + went_forward
            })
        });
        std::iter::once(window.ideal).chain(neighbours)
    }
}

impl Search {
    /// Picks a slot. `excess` gives the bytes by which a slot is over its allotment; at zero or less it has room.
    /// If no slot has room, the one with the least excess is taken.
    #[inline]
    pub(crate) fn choose(self, window: Window, excess: impl Fn(Slot) -> i64) -> Slot {
        let mut best = (i64::MAX, window.ideal);
        for slot in self.scan.order(window) {
            let excess = excess(slot);
            if excess <= 0 && (self.fit == Fit::First || slot == window.ideal) {
                return slot;
            }
            if excess < best.0 {
                best = (excess, slot);
            }
        }
        best.1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Window = Window { earliest: Slot(6), ideal: Slot(10), latest: Slot(12) };

    fn order(scan: Scan) -> Vec<u64> {
        scan.order(WINDOW).map(|slot| slot.0).collect()
    }

    #[test]
    fn each_scan_takes_its_own_path() {
        assert_eq!(order(Scan::Naive), [10]);
        assert_eq!(order(Scan::LRScan), [10, 9, 8, 7, 6, 11, 12]);
        assert_eq!(order(Scan::RLScan), [10, 11, 12, 9, 8, 7, 6]);
        assert_eq!(order(Scan::Spiral), [10, 9, 8, 11, 7, 6, 12]);
    }

    #[test]
    fn first_fit_stops_where_best_fit_goes_on() {
        let excess = |slot: Slot| [-9, 5, -1, 5, 5, 5, 5][slot.0 as usize - 6];
        let choose = |fit| Search { scan: Scan::Spiral, fit }.choose(WINDOW, excess);
        assert_eq!((choose(Fit::First), choose(Fit::Best)), (Slot(8), Slot(6)));
    }

    #[test]
    fn with_no_room_the_emptiest_is_taken() {
        let excess = |slot: Slot| if slot == Slot(12) { 1 } else { 2 };
        assert_eq!(Search::default().choose(WINDOW, excess), Slot(12));
    }
}
