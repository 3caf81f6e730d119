//! The operations that a title's policy may perform on the shared calendar and pacer.

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment};

use crate::calendar::{Calendar, Destination, LoadChange, Slot, TitleLoad, Window};
use crate::fec::FecPlan;
use crate::pacer::{Pacer, QueueKey, QueuedFrame};

/// One title's access to the calendar and the pacer, lent to its policy for the length of one event.
pub(crate) struct Booker<'a> {
    pub(crate) fec: &'a FecPlan,
    pub(crate) load: &'a mut TitleLoad,
    pub(crate) calendar: &'a mut Calendar,
    pub(crate) pacer: &'a mut Pacer,
}

impl Booker<'_> {
    /// Books one transmission of a frame on its layer. Returns the slot that the calendar chose.
    pub(crate) fn book(&mut self, frame: FrameIndex, window: Window) -> Slot {
        self.calendar.book(self.load, frame, Destination::layer(self.fec.layer(frame)), window)
    }

    /// Queues a frame on its layer, ahead of all booked frames and behind earlier overdue ones.
    pub(crate) fn send_overdue(&mut self, now: Slot, frame: FrameIndex) {
        let layer = self.fec.layer(frame);
        let queued = QueuedFrame::new(self.fec, frame, layer, now.start(), Moment::ZERO);
        self.pacer.push(QueueKey::shared(self.load.key), queued);
    }

    /// Declares that frames start or stop repeating, each with its period in slots. This books nothing: it adjusts the
    /// calendar's allotments and the pacer's mean rate.
    pub(crate) fn change_periodic_load(
        &mut self,
        change: LoadChange,
        frames: impl Iterator<Item = (FrameIndex, u64)>,
    ) {
        let mut bytes_per_slot = 0.0;
        let periods = frames.map(|(frame, period)| {
            bytes_per_slot += self.fec.payload_len(frame) as f64 / period as f64;
            period
        });
        self.calendar.change_allotments(self.load, change, periods);
        let rate = BitRate::of(1, Slot::LENGTH) * (f64::from(change as i8) * bytes_per_slot);
        self.pacer.adjust_mean(self.load.key, rate * self.fec.wire_factor());
    }

    /// Books a frame of the stream on `channel`, in exactly the slot that contains `at`.
    pub(crate) fn book_stream(&mut self, channel: Channel, frame: FrameIndex, at: Moment) {
        let slot = Slot::at(at);
        let window = Window { earliest: slot, ideal: slot, latest: slot };
        self.calendar.book(self.load, frame, Destination::stream(channel), window);
    }

    /// Sets the rate, without headers, at which the stream on `channel` is paced.
    pub(crate) fn set_stream_rate(&mut self, channel: Channel, rate: BitRate) {
        self.pacer.set_stream_rate(self.load.key, channel, rate * self.fec.wire_factor());
    }
}
