//! When a stream sends each frame. Every stream of a title follows the same schedule, each from
//! its own origin. Frames go by their rank in play order, and times are in seconds of play time.

use fuzzycast_common::units::BitRate;

use crate::fec::FecPlan;
use crate::smoothing::taut_string;

#[derive(Debug)]
pub(crate) struct Delivery {
    /// The fastest that a stream goes.
    pub(super) rate: BitRate,
    /// The bytes before each frame, and the title's size.
    bytes: Vec<f64>,
    /// When each frame starts to go, and when the last has gone.
    starts: Vec<f64>,
    /// The dominating table (Zhao, Eager and Vernon, section 5): how late a stream may run and
    /// still be on time for each frame and all after it. It never falls, so it can be searched.
    spare: Vec<f64>,
}

/// The buffer is too small for any schedule at this rate; it would take this many bytes.
#[derive(Debug)]
pub(super) struct TooSmall(pub(super) u64);

impl Delivery {
    /// Each frame as late as it can go without the stream passing `rate`. That shares the most.
    pub(super) fn latest(fec: &FecPlan, rate: BitRate) -> Self {
        let mut bytes = vec![0.0];
        for &frame in fec.timeline.play_order() {
            bytes.push(bytes[bytes.len() - 1] + fec.air_len(frame) as f64);
        }
        let mut delivery =
            Self { rate, starts: vec![f64::INFINITY; bytes.len()], bytes, spare: Vec::new() };
        for (rank, due) in play_times(fec).enumerate().rev() {
            delivery.starts[rank + 1] = delivery.starts[rank + 1].min(due);
            delivery.starts[rank] = delivery.starts[rank + 1] - delivery.time_for(rank);
        }
        delivery.tabulated(fec)
    }

    /// From the same start, each frame as early as the rate and a viewer's buffer allow. A viewer
    /// may play `lag` behind the schedule. With `smooth`, the evenest schedule that is no earlier
    /// and ends no later. These are the two variants of the paper's section 6.
    pub(super) fn working_ahead(
        mut self,
        fec: &FecPlan,
        buffer: Option<u64>,
        lag: f64,
        smooth: bool,
    ) -> Result<Self, TooSmall> {
        let (mut latest, times): (_, Vec<_>) = (self.starts.clone(), play_times(fec).collect());
        let played_by = |time: f64| self.bytes[times.partition_point(|play| play + lag <= time)];
        let least = (0..times.len())
            .map(|rank| self.bytes[rank + 1] - played_by(latest[rank]))
            .fold(0.0, f64::max);
        let buffer = buffer.map_or(f64::INFINITY, |bytes| bytes as f64);
        if buffer < least {
            return Err(TooSmall(least as u64));
        }
        for rank in 1..=times.len() {
            let overflow = self.bytes.get(rank + 1).map_or(0.0, |bytes| bytes - buffer);
            let to_play = self.bytes.partition_point(|bytes| *bytes < overflow);
            let room_at = to_play.checked_sub(1).map_or(f64::MIN, |last| times[last] + lag);
            self.starts[rank] = room_at.max(self.starts[rank - 1] + self.time_for(rank - 1));
        }
        if smooth {
            latest[times.len()] = self.starts[times.len()];
            for rank in (0..times.len()).rev() {
                latest[rank] = latest[rank].min(latest[rank + 1] - self.time_for(rank));
            }
            self.starts = taut_string(&self.bytes, &self.starts, &latest);
        }
        Ok(self.tabulated(fec))
    }

    fn time_for(&self, rank: usize) -> f64 {
        self.bytes(rank..rank + 1) * 8.0 / self.rate.bps()
    }

    /// The paper builds its table with a slope test. It is a running minimum from the end.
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

    /// How long before play begins a stream must.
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

    /// How late a stream may run that starts with this frame.
    pub(super) fn spare(&self, rank: usize) -> f64 {
        self.spare[rank]
    }

    /// The first frame, of those from `rank` on, with which a stream can start at `time` and be on
    /// time. It bisects, since a viewer's terms may put the whole title in the past.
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

    /// The first frame from which a stream that runs this late is on time.
    pub(super) fn merge_point(&self, lateness: f64) -> usize {
        self.spare.partition_point(|spare| *spare < lateness)
    }
}

fn play_times(fec: &FecPlan) -> impl DoubleEndedIterator<Item = f64> + ExactSizeIterator {
    fec.timeline.play_order().iter().map(|frame| fec.send_by(*frame).as_secs_f64())
}
