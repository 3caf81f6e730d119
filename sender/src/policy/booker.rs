use std::sync::Arc;

use fuzzycast_common::catalogue::{Channel, Layers};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment};

use crate::calendar::{Calendar, Route, Slot, TitleKey, TitleLoad, Window};
use crate::fec::{FecPlan, wire_factor};
use crate::pacer::{Job, Pacer, QueueKey};

/// What a title's policy may do to the calendar and the pacer.
pub(crate) struct Booker<'a> {
    pub(crate) key: TitleKey,
    pub(crate) fec: &'a Arc<FecPlan>,
    pub(crate) layers: &'a Layers,
    pub(crate) load: &'a mut TitleLoad,
    pub(crate) calendar: &'a mut Calendar,
    pub(crate) pacer: &'a mut Pacer,
}

impl Booker<'_> {
    /// Books one transmission of a frame on its layer, and says in which slot.
    pub(crate) fn book(&mut self, frame: FrameIndex, window: Window) -> Slot {
        let layer = self.layers.of(self.fec.timeline.play_time(frame));
        self.calendar.book(self.load, frame, Route::layer(layer), window)
    }

    /// Sends a frame on its layer ahead of all that is booked, and after other overdue frames.
    pub(crate) fn send_overdue(&mut self, now: Slot, frame: FrameIndex) {
        let layer = self.layers.of(self.fec.timeline.play_time(frame));
        self.pacer.push(
            QueueKey::shared(self.key),
            Job::new(self.fec, frame, layer, now.start(), Moment::ZERO),
        );
    }

    /// Declares that these frames will repeat with these periods from now on, or with a `sign` of
    /// -1 that they no longer will. The calendar makes room for them, and the pacer keeps their pace.
    pub(crate) fn stand(&mut self, frames: impl Iterator<Item = (FrameIndex, u64)>, sign: f64) {
        let mut bytes_a_slot = 0.0;
        let periods = frames.map(|(frame, period)| {
            bytes_a_slot += self.fec.air_len(frame) as f64 / period as f64;
            period
        });
        self.calendar.allot(self.load, periods, sign);
        let change = self.on_wire(BitRate::of(1, Slot::LENGTH) * (sign * bytes_a_slot));
        self.pacer.adjust_mean(self.key, change);
    }

    /// Books a frame as part of a stream: on that channel, at that time, at the channel's rate.
    pub(crate) fn stream(&mut self, channel: Channel, frame: FrameIndex, at: Moment) {
        let slot = Slot::at(at);
        self.calendar.book(
            self.load,
            frame,
            Route::stream(channel),
            Window { earliest: slot, ideal: slot, latest: slot },
        );
    }

    /// Sets the rate, without headers, of the streams on a channel.
    pub(crate) fn set_stream_rate(&mut self, channel: Channel, rate: BitRate) {
        self.pacer
            .set_stream_rate(QueueKey::of(self.key, Route::stream(channel)), self.on_wire(rate));
    }

    fn on_wire(&self, rate: BitRate) -> BitRate {
        rate * wire_factor(self.fec.timeline.layout(), self.pacer.packet_size())
    }
}
