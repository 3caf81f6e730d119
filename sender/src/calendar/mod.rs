//! The rolling calendar of slots that all titles share (co-scheduling, Fuzzycast 2.1.2).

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
    /// If it never was, this is how long its title has been on the air.
    pub(crate) ago: Duration,
    pub(crate) ever: bool,
}

impl LastSent {
    /// In slots, rounded up.
    pub(crate) fn slots(self) -> u64 {
        self.ago.as_nanos().div_ceil(Slot::LENGTH.as_nanos()) as u64
    }
}

/// The channel that a frame goes to, and whether as part of a layer or of a stream. It takes one
/// byte, since a library has millions of bookings.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route(u8);

impl Route {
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
    /// How many slots later it could have gone.
    pub(crate) slack: u8,
    pub(crate) route: Route,
    pub(crate) frame: FrameIndex,
}

/// The slots in a stretch.
const STRETCH: u64 = 16;

/// The stretch that a slot is in, as an index into a [`Ring`].
fn stretch(slot: Slot) -> Slot {
    Slot(slot.0 / STRETCH)
}

/// How full each slot is, and with what.
pub(crate) struct Calendar {
    search: Search,
    /// The first slot that has not been released.
    next: Slot,
    bookings: Ring<Vec<Booking>>,
    /// Apart from the bookings, so that a search reads adjacent memory.
    bytes: Ring<u32>,
    /// The same by stretches of slots. A slot's allotment is often under one frame, so slots alone
    /// would let whole seconds run over by one frame each.
    stretch_bytes: Ring<u64>,
    /// By period: the bytes a slot that the frames with that period or a longer one send.
    allotment: Vec<f64>,
    /// The first slot that [`Self::foresee`] has not told of, and the bookings made before it since.
    foreseen: Slot,
    unforeseen: Vec<Booking>,
}

/// One title's part of each slot.
///
/// Co-scheduling alone would flatten the sum and leave each title in lumps, which overflow the
/// switch port of a viewer who hears only that title.
pub(crate) struct TitleLoad {
    key: TitleKey,
    frame_bytes: u32,
    frames: Ring<u16>,
    /// How many of its frames a slot has on average, of those that repeat.
    mean: f64,
    /// The most frames that it should have in one slot.
    limit: u16,
}

impl TitleLoad {
    /// How far over its mean a title may fill a slot: a little under the pace of its lane.
    const LUMPINESS: f64 = 1.15;

    pub(crate) fn new(key: TitleKey, frame_bytes: usize) -> Self {
        Self { key, frame_bytes: frame_bytes as u32, frames: Ring::default(), mean: 0.0, limit: 1 }
    }

    /// Forgets a slot that has been released.
    pub(crate) fn clear(&mut self, slot: Slot) {
        self.frames[slot] = 0;
    }
}

impl Calendar {
    pub(crate) fn new(first: Slot, search: Search) -> Self {
        let (bookings, bytes, stretch_bytes, allotment, foreseen, unforeseen) = Default::default();
        Self {
            search,
            next: first,
            bookings,
            bytes,
            stretch_bytes,
            allotment,
            foreseen,
            unforeseen,
        }
    }

    /// The first slot that has not been released.
    pub(crate) fn next(&self) -> Slot {
        self.next
    }

    /// Counts frames that repeat with these periods towards the allotment, or with a `sign` of -1
    /// takes them out again.
    ///
    /// The paper books short periods first and lets a frame fill a slot up to the rate of those
    /// before it. In a rolling calendar long periods book first, so the rule is mirrored.
    pub(crate) fn allot(
        &mut self,
        title: &mut TitleLoad,
        periods: impl Iterator<Item = u64>,
        sign: f64,
    ) {
        let mut rates = Vec::new();
        for period in periods {
            rates.resize(rates.len().max(period as usize + 1), 0.0);
            rates[period as usize] += sign / period as f64;
        }
        self.allotment.resize(self.allotment.len().max(rates.len()), 0.0);
        let mut sum = 0.0;
        for (allotment, rate) in self.allotment.iter_mut().zip(rates).rev() {
            sum += rate;
            *allotment += sum * f64::from(title.frame_bytes);
        }
        title.mean = (title.mean + sum).max(0.0);
        title.limit = (title.mean * TitleLoad::LUMPINESS).ceil().max(1.0) as u16;
    }

    /// Books a frame somewhere in its window, and says where.
    pub(crate) fn book(
        &mut self,
        title: &mut TitleLoad,
        frame: FrameIndex,
        route: Route,
        window: Window,
    ) -> Slot {
        let open = window.not_before(self.next);
        self.bookings.cover(self.next, open.latest);
        self.bytes.cover(self.next, open.latest);
        self.stretch_bytes.cover(stretch(self.next), stretch(open.latest));
        title.frames.cover(self.next, open.latest);

        let period = (open.ideal - self.next) as usize + 1;
        let allotment = self.allotment.get(period).map_or(0, |bytes| *bytes as i64);
        let slot = self.search.choose(open, |slot| {
            let excess = i64::from(self.bytes[slot]) - allotment;
            let excess = match self.stretch_bytes[stretch(slot)] as i64 - allotment * STRETCH as i64
            {
                ..=0 => excess,
                over => excess.max(0) + over,
            };
            match i64::from(title.frames[slot]) + 1 - i64::from(title.limit) {
                ..=0 => excess,
                over => excess.max(0) + over * i64::from(title.frame_bytes),
            }
        });

        let slack = (window.latest - slot).try_into().unwrap_or(u8::MAX);
        let booking = Booking { title: title.key, slack, route, frame };
        self.bookings[slot].push(booking);
        if slot < self.foreseen {
            self.unforeseen.push(booking);
        }
        self.bytes[slot] = self.bytes[slot].saturating_add(title.frame_bytes);
        self.stretch_bytes[stretch(slot)] += u64::from(title.frame_bytes);
        title.frames[slot] = title.frames[slot].saturating_add(1);
        slot
    }

    /// Drops every booking of a title.
    pub(crate) fn cancel(&mut self, title: &TitleLoad) {
        self.unforeseen.retain(|booking| booking.title != title.key);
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

    /// The bookings before a slot that no earlier call gave.
    pub(crate) fn foresee(&mut self, until: Slot) -> impl Iterator<Item = Booking> {
        let from = std::mem::replace(&mut self.foreseen, until).max(self.next);
        let slots = (from.0..until.min(self.next + self.bookings.span()).0).map(Slot);
        self.unforeseen.drain(..).chain(slots.flat_map(|slot| &self.bookings[slot]).copied())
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
