//! The calendar's unit of time, and a ring buffer that is indexed by it.

use std::ops::{Add, Index, IndexMut, Sub};
use std::time::Duration;

use fuzzycast_common::units::Moment;

/// An interval of [`Slot::LENGTH`], numbered from the start of the clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot(pub(crate) u64);

impl Slot {
    const NANOS: u64 = 50_000_000;
    /// Shorter slots would take more memory and longer searches. Longer ones would need more guard, and so bandwidth.
    pub(crate) const LENGTH: Duration = Duration::from_nanos(Self::NANOS);

    /// The slot that `moment` lies in.
    pub(crate) fn at(moment: Moment) -> Self {
        Self(moment.as_nanos() / Self::NANOS)
    }

    pub(crate) fn start(self) -> Moment {
        Moment::from_nanos(self.0.saturating_mul(Self::NANOS))
    }

    /// The whole slots in `duration`.
    pub(crate) fn count(duration: Duration) -> u64 {
        Self::at(Moment::ZERO + duration).0
    }
}

impl Add<u64> for Slot {
    type Output = Self;
    fn add(self, slots: u64) -> Self {
        Self(self.0 + slots)
    }
}

/// Saturates at the first slot.
impl Sub<u64> for Slot {
    type Output = Self;
    fn sub(self, slots: u64) -> Self {
        Self(self.0.saturating_sub(slots))
    }
}

/// Saturates at zero.
impl Sub for Slot {
    type Output = u64;
    fn sub(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// A value for each upcoming slot. The length is a power of two, and entries are reused, so callers must reset a slot's
/// value when the slot has passed.
#[derive(Debug)]
pub(crate) struct Ring<T>(Vec<T>);

impl<T: Default> Default for Ring<T> {
    fn default() -> Self {
        Self(vec![T::default()])
    }
}

impl<T: Default> Ring<T> {
    /// Makes room for every slot from `first` to `last`, keeping the values from `first` on.
    pub(crate) fn cover(&mut self, first: Slot, last: Slot) {
        let needed = (last - first) as usize + 1;
        if needed > self.0.len() {
            let mut wider = Self((0..needed.next_power_of_two()).map(|_| T::default()).collect());
            for slot in (0..self.0.len() as u64).map(|ahead| first + ahead) {
                wider[slot] = std::mem::take(&mut self[slot]);
            }
            *self = wider;
        }
    }

    /// How many slots the ring holds.
    pub(crate) fn span(&self) -> u64 {
        self.0.len() as u64
    }
}

impl<T> Index<Slot> for Ring<T> {
    type Output = T;
    fn index(&self, slot: Slot) -> &T {
        &self.0[slot.0 as usize & (self.0.len() - 1)]
    }
}

impl<T> IndexMut<Slot> for Ring<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        let mask = self.0.len() - 1;
        &mut self.0[slot.0 as usize & mask]
    }
}
