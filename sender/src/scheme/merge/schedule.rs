//! When a stream sends each frame. Every stream of a title follows the same schedule, each from its own origin. A
//! frame's *rank* is its index in play order, and times are in seconds of play time.

use fuzzycast_common::units::{BitRate, ByteSize};

use crate::fec::FecPlan;
use crate::scheme::TitlePlan;
use crate::smoothing::shortest_path;

#[derive(Debug)]
pub(super) struct StreamSchedule {
    /// A stream's highest rate.
    pub(super) rate: BitRate,
    /// By rank, the bytes before each frame, with parity. An extra last entry has the total.
    bytes: Vec<f64>,
    /// By rank, when each frame starts to be sent. An extra last entry says when the last frame has been sent.
    starts: Vec<f64>,
    /// The dominating table (Zhao, Eager and Vernon, section 5): by rank, how late a stream may run and still be in
    /// time for that frame and all later ones. It never decreases, so it can be bisected.
    spare: Vec<f64>,
}

impl StreamSchedule {
    /// Sends each frame as late as possible without exceeding `rate`, which lets the most viewers share it.
    pub(super) fn latest(fec: &FecPlan, rate: BitRate) -> Self {
        let mut bytes = vec![0.0];
        for &frame in fec.timeline.play_order() {
            bytes.push(bytes[bytes.len() - 1] + fec.payload_len(frame) as f64);
        }
        let starts = vec![f64::INFINITY; bytes.len()];
        let mut schedule = Self { rate, bytes, starts, spare: Vec::new() };
        for (rank, due) in play_times(fec).enumerate().rev() {
            schedule.starts[rank + 1] = schedule.starts[rank + 1].min(due);
            schedule.starts[rank] = schedule.starts[rank + 1] - schedule.time_for(rank);
        }
        schedule.tabulated(fec)
    }

    /// Keeps the start, and sends each frame as early as the rate and `--client-buffer` allow, for a viewer who plays
    /// `lag` behind the schedule. With `--smooth-streams`, it gives the most even schedule that is no earlier and ends
    /// no later. These are the two variants of the paper's section 6. The error is the smallest buffer that would do.
    pub(super) fn working_ahead(mut self, plan: &TitlePlan, lag: f64) -> Result<Self, ByteSize> {
        let TitlePlan { fec, options, .. } = plan;
        let mut latest = self.starts.clone();
        let times: Vec<_> = play_times(fec).collect();
        let played_by = |time: f64| self.bytes[times.partition_point(|play| play + lag <= time)];
        let held = |rank: usize| self.bytes[rank + 1] - played_by(latest[rank]);
        let least = (0..times.len()).map(held).fold(0.0, f64::max);
        let buffer = options.client_buffer.map_or(f64::INFINITY, |size| size.0 as f64);
        if buffer < least {
            return Err(ByteSize(least as u64));
        }
        for rank in 1..=times.len() {
            let overflow = self.bytes.get(rank + 1).map_or(0.0, |bytes| bytes - buffer);
            let to_play = self.bytes.partition_point(|bytes| *bytes < overflow);
            let room_at = to_play.checked_sub(1).map_or(f64::MIN, |last| times[last] + lag);
            self.starts[rank] = room_at.max(self.starts[rank - 1] + self.time_for(rank - 1));
        }
        if options.smooth_streams {
            latest[times.len()] = self.starts[times.len()];
            for rank in (0..times.len()).rev() {
                latest[rank] = latest[rank].min(latest[rank + 1] - self.time_for(rank));
            }
            self.starts = shortest_path(&self.bytes, &self.starts, &latest);
        }
        Ok(self.tabulated(fec))
    }

    fn time_for(&self, rank: usize) -> f64 {
        self.bytes(rank..rank + 1) * 8.0 / self.rate.bps()
    }

    /// Fills in `spare` as a running minimum from the end, which gives what the paper's slope test does.
    fn tabulated(mut self, fec: &FecPlan) -> Self {
        self.spare = play_times(fec).zip(&self.starts[1..]).map(|(due, sent)| due - sent).collect();
        for rank in (1..self.spare.len()).rev() {
            self.spare[rank - 1] = self.spare[rank - 1].min(self.spare[rank]);
        }
        self
    }

    /// The number of frames.
    pub(super) fn len(&self) -> usize {
        self.spare.len()
    }

    /// How long before the start of play a stream must start.
    pub(super) fn lead(&self) -> f64 {
        -self.starts[0]
    }

    pub(super) fn start(&self, rank: usize) -> f64 {
        self.starts[rank]
    }

    pub(super) fn bytes(&self, ranks: std::ops::Range<usize>) -> f64 {
        self.bytes[ranks.end] - self.bytes[ranks.start]
    }

    /// The first frame that starts at or after `time`.
    pub(super) fn rank_at(&self, time: f64) -> usize {
        self.starts[..self.len()].partition_point(|start| *start < time)
    }

    /// How late a stream that starts with this frame may run.
    pub(super) fn spare(&self, rank: usize) -> f64 {
        self.spare[rank]
    }

    /// The first frame from `rank` on with which a stream can start at `time` and be in time; `None` if all are late.
    /// This bisects, since a lease may put the whole title in the past.
    pub(super) fn first_in_time(&self, mut rank: usize, time: f64) -> Option<usize> {
        let mut end = self.len();
        while rank < end {
            let middle = rank.midpoint(end);
            if self.starts[middle] + self.spare[middle] < time {
                rank = middle + 1;
            } else {
                end = middle;
            }
        }
        (rank < self.len()).then_some(rank)
    }

    /// The paper's merge point: the first frame from which a stream that runs this late is in time.
    pub(super) fn merge_point(&self, lateness: f64) -> usize {
        self.spare.partition_point(|spare| *spare < lateness)
    }
}

fn play_times(fec: &FecPlan) -> impl DoubleEndedIterator<Item = f64> + ExactSizeIterator {
    fec.timeline.play_order().iter().map(|frame| fec.send_by(*frame).as_secs_f64())
}
