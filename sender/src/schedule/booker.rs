use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment};

use super::calendar::{Calendar, Route, TitleLoad};
use super::lane::{Pace, wire_factor};
use super::pacer::{LaneKey, Pacer};
use super::{Slot, TitleKey, Window};
use crate::scheme::TitlePlan;

/// What a title's policy may do to the calendar and the pacer.
pub(crate) struct Booker<'a> {
    pub(super) key: TitleKey,
    pub(super) plan: &'a TitlePlan,
    pub(super) load: &'a mut TitleLoad,
    pub(super) calendar: &'a mut Calendar,
    pub(super) pacer: &'a mut Pacer,
}

impl Booker<'_> {
    /// Books one transmission of a frame on its layer, and says in which slot.
    pub(crate) fn book(&mut self, frame: FrameIndex, window: Window) -> Slot {
        let layer = self.plan.layers().of(self.plan.timeline().play_time(frame));
        self.calendar.book(self.load, frame, Route::layer(layer), window)
    }

    /// Declares that frames with these periods will repeat from now on, or with a `sign` of -1 that
    /// they no longer will. The calendar makes room for them, and the pacer keeps their pace.
    pub(crate) fn stand(&mut self, periods: impl Iterator<Item = u64>, sign: f64) {
        let frame_bytes = self.plan.timeline().layout().frame_bytes() as u64;
        let rate =
            BitRate::of(frame_bytes, Slot::LENGTH) * self.calendar.allot(self.load, periods, sign);
        self.pacer.set_pace(LaneKey::shared(self.key), Pace::Mean(self.on_wire(rate)));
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
        self.pacer.set_pace(
            LaneKey::of(self.key, Route::stream(channel)),
            Pace::Steady(self.on_wire(rate)),
        );
    }

    fn on_wire(&self, rate: BitRate) -> BitRate {
        rate * wire_factor(self.plan.timeline().layout(), self.pacer.packet_size())
    }
}
