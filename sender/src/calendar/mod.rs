//! The calendar: which frames of which titles are to be sent in each upcoming slot. All titles share it, so that their
//! sum is even (co-scheduling, in the Fuzzycast paper, 2.1.2).

mod search;
mod slot;

use std::time::Duration;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::title::FrameIndex;
pub(crate) use search::Window;
pub use search::{Fit, Scan, Search};
use slot::Ring;
pub(crate) use slot::Slot;

/// Names a title within one scheduler. A key is used again once its title is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TitleKey(pub(crate) u16);

impl TitleKey {
    /// As an index into a per-title table. Keys count up from zero.
    pub const fn as_usize(self) -> usize {
        self.0 as usize
    }
}

/// When a frame was last sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LastSent {
    /// For a frame that has never been sent, how long its title has been active.
    pub(crate) ago: Duration,
    /// Whether the frame has been sent at all.
    pub(crate) ever: bool,
}

impl LastSent {
    /// `ago` in slots, rounded up.
    pub(crate) fn slots(self) -> u64 {
        self.ago.as_nanos().div_ceil(Slot::LENGTH.as_nanos()) as u64
    }
}

/// The channel that a frame goes to, and whether as part of a layer or of a stream. It takes one
/// byte, since a library has millions of bookings.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Destination(u8);

impl Destination {
    pub(crate) fn layer(channel: Channel) -> Self {
        Self(channel.0)
    }

    pub(crate) fn stream(channel: Channel) -> Self {
        Self(channel.0 + Channel::COUNT)
    }

    pub(crate) fn is_stream(self) -> bool {
        self.0 >= Channel::COUNT
    }

    pub(crate) fn channel(self) -> Channel {
        Channel(self.0 % Channel::COUNT)
    }
}

/// One future transmission.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Booking {
    pub(crate) title: TitleKey,
    /// How many slots later the frame could have been booked. The pacer may use that time to even out the rate.
    pub(crate) slack: u8,
    pub(crate) destination: Destination,
    pub(crate) frame: FrameIndex,
}

/// Whether frames start or stop repeating. The value is the sign of the change in load.
#[derive(Clone, Copy)]
pub(crate) enum LoadChange {
    Add = 1,
    Remove = -1,
}

/// Load is also limited over each *stretch* of this many slots. A slot's allotment is often under one frame, so a limit
/// on slots alone would let every slot of a second run over by one frame.
const STRETCH: u64 = 16;

/// The stretch that a slot is in, as an index into a [`Ring`].
fn stretch(slot: Slot) -> Slot {
    Slot(slot.0 / STRETCH)
}

/// The bookings of each upcoming slot, and how full the slot is.
#[derive(Default)]
pub(crate) struct Calendar {
    search: Search,
    /// The first slot that has not been released.
    pub(crate) next: Slot,
    bookings: Ring<Vec<Booking>>,
    /// The bytes booked in each slot. They are kept apart from the bookings, so that a search reads adjacent memory.
    bytes: Ring<u32>,
    stretch_bytes: Ring<u64>,
    /// Indexed by a period in slots: the bytes up to which a frame with that period may fill a slot. That is the mean
    /// bytes per slot of all repeating frames whose period is as long or longer.
    allotments: Vec<f64>,
    /// [`Self::poll_upcoming`] has returned the bookings before this slot, except for those in `unreported`.
    reported_until: Slot,
    unreported: Vec<Booking>,
}

/// How many frames one title has in each slot.
///
/// Co-scheduling alone would even out the sum and leave each title bursty, which would overflow the switch port of a
/// viewer who receives only that title.
pub(crate) struct TitleLoad {
    pub(crate) key: TitleKey,
    frame_bytes: u32,
    frames: Ring<u16>,
    /// The mean number of the title's repeating frames per slot.
    mean: f64,
    /// The most frames that the title should have in one slot.
    limit: u16,
}

impl TitleLoad {
    /// `limit` as a multiple of `mean`: a little under the 1.25 times its mean at which the pacer sends a title.
    const PEAK_TO_MEAN: f64 = 1.15;

    pub(crate) fn new(key: TitleKey, frame_bytes: usize) -> Self {
        Self { key, frame_bytes: frame_bytes as u32, frames: Ring::default(), mean: 0.0, limit: 1 }
    }

    /// Resets the count of a slot that has been released.
    pub(crate) fn clear(&mut self, slot: Slot) {
        self.frames[slot] = 0;
    }
}

impl Calendar {
    pub(crate) fn new(first: Slot, search: Search) -> Self {
        Self { search, next: first, ..Self::default() }
    }

    /// Adds a title's repeating frames to the allotments, or removes them. `periods` has each frame's period in slots.
    ///
    /// The paper books short periods first, and lets a frame fill a slot up to the summed rate of the shorter periods.
    /// In a rolling calendar long periods book first, so the rule is mirrored.
    pub(crate) fn change_allotments(
        &mut self,
        title: &mut TitleLoad,
        change: LoadChange,
        periods: impl Iterator<Item = u64>,
    ) {
        // The change in frames per slot, indexed by period.
        let mut rates = Vec::new();
        for period in periods {
            rates.resize(rates.len().max(period as usize + 1), 0.0);
            rates[period as usize] += f64::from(change as i8) / period as f64;
        }
        self.allotments.resize(self.allotments.len().max(rates.len()), 0.0);
        let mut sum = 0.0;
        for (allotment, rate) in self.allotments.iter_mut().zip(rates).rev() {
            sum += rate;
            *allotment += sum * f64::from(title.frame_bytes);
        }
        title.mean = (title.mean + sum).max(0.0);
        title.limit = (title.mean * TitleLoad::PEAK_TO_MEAN).ceil().max(1.0) as u16;
    }

    /// Books a frame somewhere in its window, and returns the slot.
    pub(crate) fn book(
        &mut self,
        title: &mut TitleLoad,
        frame: FrameIndex,
        destination: Destination,
        window: Window,
    ) -> Slot {
        let open = window.not_before(self.next);
        self.bookings.cover(self.next, open.latest);
        self.bytes.cover(self.next, open.latest);
        self.stretch_bytes.cover(stretch(self.next), stretch(open.latest));
        title.frames.cover(self.next, open.latest);

        let period = (open.ideal - self.next) as usize + 1;
        let allotment = self.allotments.get(period).map_or(0, |bytes| *bytes as i64);
        // A slot has room only if it, its stretch and the title's share of it are all within their limits.
        let add = |excess: i64, over: i64| if over > 0 { excess.max(0) + over } else { excess };
        let slot = self.search.choose(open, |slot| {
            let in_slot = i64::from(self.bytes[slot]) - allotment;
            let in_stretch = self.stretch_bytes[stretch(slot)] as i64 - allotment * STRETCH as i64;
            let title_frames = i64::from(title.frames[slot]) + 1 - i64::from(title.limit);
            add(add(in_slot, in_stretch), title_frames * i64::from(title.frame_bytes))
        });

        let slack = (window.latest - slot).try_into().unwrap_or(u8::MAX);
        let booking = Booking { title: title.key, slack, destination, frame };
        self.bookings[slot].push(booking);
        if slot < self.reported_until {
            self.unreported.push(booking);
        }
        self.bytes[slot] = self.bytes[slot].saturating_add(title.frame_bytes);
        self.stretch_bytes[stretch(slot)] += u64::from(title.frame_bytes);
        title.frames[slot] = title.frames[slot].saturating_add(1);
        slot
    }

    /// Drops every booking of a title.
    pub(crate) fn cancel(&mut self, title: &TitleLoad) {
        self.unreported.retain(|booking| booking.title != title.key);
        for slot in (self.next.0..self.next.0 + title.frames.span()).map(Slot) {
            let bytes = u32::from(title.frames[slot]) * title.frame_bytes;
            if bytes > 0 {
                self.bookings[slot].retain(|booking| booking.title != title.key);
                self.unload(slot, bytes);
            }
        }
    }

    fn unload(&mut self, slot: Slot, bytes: u32) {
        self.bytes[slot] = self.bytes[slot].saturating_sub(bytes);
        let stretch = &mut self.stretch_bytes[stretch(slot)];
        *stretch = stretch.saturating_sub(bytes.into());
    }

    /// The bookings before `until` that no earlier call has returned.
    pub(crate) fn poll_upcoming(&mut self, until: Slot) -> impl Iterator<Item = Booking> {
        let from = self.reported_until.max(self.next);
        self.reported_until = until;
        let slots = (from.0..until.min(self.next + self.bookings.span()).0).map(Slot);
        self.unreported.drain(..).chain(slots.flat_map(|slot| &self.bookings[slot]).copied())
    }

    /// Moves on to a slot without releasing those before it, which must be empty.
    pub(crate) fn skip_to(&mut self, slot: Slot) {
        self.next = self.next.max(slot);
    }

    /// Takes the bookings out of the next slot.
    pub(crate) fn release(&mut self) -> Vec<Booking> {
        let slot = self.next;
        self.next = slot + 1;
        self.unload(slot, self.bytes[slot]);
        std::mem::take(&mut self.bookings[slot])
    }
}
