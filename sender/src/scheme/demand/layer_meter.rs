//! Measures the rate of each of a title's layers, so that a viewer can pick those that fit its port.

use std::collections::VecDeque;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::units::BitRate;

use crate::calendar::Slot;

/// Rates are means over this many slots. Frames are booked one to two seconds ahead, so the bookings of
/// the last two seconds say what is about to be sent.
const SLOTS: u64 = 40;

pub(super) struct LayerMeter {
    /// The recent bookings: when each was made, its layer and its bytes.
    bookings: VecDeque<(Slot, Channel, usize)>,
    /// The bytes of those bookings, summed by layer.
    bytes: Vec<usize>,
}

impl LayerMeter {
    pub(super) fn new(layers: u8) -> Self {
        Self { bookings: VecDeque::new(), bytes: vec![0; layers.into()] }
    }

    pub(super) fn handle_booking(&mut self, now: Slot, layer: Channel, bytes: usize) {
        self.bookings.push_back((now, layer, bytes));
        self.bytes[layer.as_usize()] += bytes;
    }

    pub(super) fn handle_slot(&mut self, now: Slot) {
        while let Some(&(booked, layer, bytes)) = self.bookings.front()
            && booked + SLOTS <= now
        {
            self.bookings.pop_front();
            self.bytes[layer.as_usize()] -= bytes;
        }
    }

    pub(super) fn rates(&self) -> impl Iterator<Item = BitRate> {
        let span = Slot::LENGTH * SLOTS as u32;
        self.bytes.iter().map(move |bytes| BitRate::of(*bytes as u64, span))
    }
}
