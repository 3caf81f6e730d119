//! Turns the positions and decode times of a file's samples into a play time for each frame.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::PlayTime;

use super::opening_reads::{self, BROWSER_BLOCK_BYTES, BROWSER_MIN_JUMP_BYTES, OpeningReads};
use super::{Completeness, Result, ScatteredIndex, StreamProbe, Survey, SurveyError};
use super::{Timestamp, UNKNOWN_MEDIA_TYPE};

/// How much earlier than the samples stored before it a sample may play, and still make them due by its own time.
/// Muxers interleave within a second or so. With no limit, one misplaced sample could make a whole title due at once.
pub(super) const MAX_LAG: Timestamp = Timestamp::from_secs(5);
/// Bounds memory at 36 MiB. Frames come out early by one cell at most, a millionth of the file.
const MAX_CELLS: u64 = 1 << 20;
/// Divides every frame size, so the times of a small file are exact.
const MIN_CELL_BYTES: u64 = 4;
/// Samples may add up to this many times the file's size. It bounds the work on tables that list bytes repeatedly.
const MAX_OVERLAP: u64 = 4;

/// Whether a sample's time counts towards the title's duration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SampleRole {
    /// Audio or video, whose times set the title's start and end.
    Main,
    /// Subtitles or data, whose times may be anything.
    Side,
}

/// One stretch of the file, with the earliest decode time of its samples of each role, or [`Timestamp::NEVER`].
#[derive(Clone, Copy)]
struct Cell {
    main: Timestamp,
    side: Timestamp,
    read_on_opening: bool,
}

/// Collects what a parser finds in a file, in any order, and then builds its [`Survey`].
///
/// The frame size depends on the duration, which is known last. So times are kept for *cells*, stretches of the file
/// of one size, and moved to frames at the end.
pub(super) struct SurveyBuilder {
    pub(super) size: u64,
    /// A cell has `1 << cell_shift` bytes.
    cell_shift: u32,
    cells: Vec<Cell>,
    /// How many more bytes of samples may be added; see [`MAX_OVERLAP`].
    sample_bytes_left: u64,
    /// When the audio and video start and end, on the file's own clock.
    start: Timestamp,
    end: Timestamp,
    /// [`MAX_LAG`], unless the format ordinarily interleaves more coarsely.
    pub(super) max_lag: Timestamp,
    pub(super) media_type: &'static str,
    pub(super) opening: OpeningReads,
    /// Set if players read too much on opening for it to be due at zero.
    pub(super) scattered_index: Option<ScatteredIndex>,
    pub(super) completeness: Completeness,
}

impl SurveyBuilder {
    pub(super) fn new(size: u64) -> Self {
        let cell_bytes = size.div_ceil(MAX_CELLS).max(MIN_CELL_BYTES).next_power_of_two();
        let unused =
            Cell { main: Timestamp::NEVER, side: Timestamp::NEVER, read_on_opening: false };
        Self {
            size,
            cell_shift: cell_bytes.ilog2(),
            cells: vec![unused; size.div_ceil(cell_bytes) as usize],
            sample_bytes_left: size.saturating_mul(MAX_OVERLAP),
            start: Timestamp::NEVER,
            end: Timestamp::MIN,
            max_lag: MAX_LAG,
            media_type: UNKNOWN_MEDIA_TYPE,
            opening: OpeningReads::default(),
            scattered_index: None,
            completeness: Completeness::new(size),
        }
    }

    /// How long the audio and video that have been added take to play.
    pub(super) fn duration(&self) -> PlayTime {
        PlayTime::from((self.end - self.start).as_duration())
    }

    /// Records that the bytes in `span` are decoded at `time`. Bytes beyond the end of the file only count as missing.
    #[inline]
    pub(super) fn add_sample(
        &mut self,
        span: Range<u64>,
        time: Timestamp,
        role: SampleRole,
    ) -> Result<()> {
        if span.end > self.size {
            self.completeness.expect(span.end)?;
        }
        let cost = span.end.saturating_sub(span.start).max(1);
        if cost > self.sample_bytes_left {
            return Err(SurveyError::Broken("it lists more samples than it can hold"));
        }
        self.sample_bytes_left -= cost;
        if span.start >= self.size && span.end > self.size {
            return Ok(());
        }
        if role == SampleRole::Main {
            self.start = self.start.min(time);
            self.plays_until(time);
        }
        let cells = self.cells_of(span);
        for cell in &mut self.cells[cells] {
            let earliest = if role == SampleRole::Main { &mut cell.main } else { &mut cell.side };
            *earliest = time.min(*earliest);
        }
        Ok(())
    }

    /// Records that a player seeks to `span` before it starts. It is due at zero, but the bytes before it are not.
    pub(super) fn read_on_opening(&mut self, span: Range<u64>) {
        let cells = self.cells_of(span);
        for cell in &mut self.cells[cells] {
            cell.read_on_opening = true;
        }
    }

    /// Records that the title does not end before `time`.
    pub(super) fn plays_until(&mut self, time: Timestamp) {
        self.end = self.end.max(time);
    }

    /// Cuts the file into frames that play for about `frame_time`, each due when its earliest cell is.
    pub(super) fn build(mut self, frame_time: Duration) -> Result<Survey> {
        let duration = self.duration();
        if duration == PlayTime::ZERO {
            return Err(SurveyError::NoTimes);
        }
        if duration.as_duration() > Timeline::MAX_DURATION {
            return Err(SurveyError::TooLong);
        }
        let layout = Layout::choose(self.size, duration.as_duration(), frame_time)
            .ok_or(SurveyError::TooLarge)?;
        self.read_on_opening(self.size.saturating_sub(self.opening.tail_bytes)..self.size);
        let (mut times, interleaved) = self.cell_times();
        if let Some(probe) = self.opening.probe {
            let probed = self.probed_cells(probe, &times);
            times[..probed].fill(PlayTime::ZERO);
        }
        if self.opening.browsers_jump {
            self.widen_jumps(&mut times);
        }
        let play_time = |frame| {
            let earliest = times[self.cells_of(layout.span(frame))].iter().min();
            earliest.map_or(duration, |time| duration.min(*time))
        };
        let mut play_times: Vec<_> = layout.frames().map(play_time).collect();
        if self.opening.probe.is_some() {
            opening_reads::ramp_after_probe(&mut play_times);
        }
        let timeline = Timeline::new(layout, duration, play_times)
            .expect("each frame has a play time within a valid duration");
        Ok(Survey { timeline, media_type: self.media_type, interleaved })
    }

    /// When each cell is due, and [`Survey::interleaved`].
    fn cell_times(&self) -> (Vec<PlayTime>, bool) {
        // A cell's floor is `max_lag` before the latest audio or video up to it. A sample below the floor is misplaced.
        let mut latest = Timestamp::MIN;
        let mut floors = Vec::with_capacity(self.cells.len());
        for cell in &self.cells {
            if cell.main != Timestamp::NEVER {
                latest = latest.max(cell.main);
            }
            floors.push(latest - self.max_lag);
        }

        let mut times = vec![PlayTime::ZERO; self.cells.len()];
        let mut interleaved = true;
        // Going backwards: the earliest time of the samples from this cell on, other than misplaced ones.
        let mut earliest_ahead = latest;
        // The time of the next cell with a sample, which padding and tables take as theirs.
        let mut following = latest;
        for (index, cell) in self.cells.iter().enumerate().skip(self.header_cells()).rev() {
            interleaved &= cell.main >= floors[index];
            for time in [cell.main, cell.side] {
                if time >= floors[index] {
                    earliest_ahead = earliest_ahead.min(time);
                }
            }
            let own = cell.main.min(cell.side);
            if own != Timestamp::NEVER {
                following = own;
            }
            if !cell.read_on_opening {
                times[index] = (earliest_ahead.min(following) - self.start).as_duration().into();
            }
        }
        (times, interleaved)
    }

    /// How many cells at the start `probe` reads. Cells without samples do not count towards its limit in bytes.
    fn probed_cells(&self, probe: StreamProbe, times: &[PlayTime]) -> usize {
        let mut sample_bytes = 0;
        for (index, cell) in self.cells.iter().enumerate() {
            let time = times[index].as_duration();
            if sample_bytes >= StreamProbe::MAX_BYTES || time > probe.play_time() {
                return index;
            }
            if cell.main.min(cell.side) != Timestamp::NEVER {
                sample_bytes += 1 << self.cell_shift;
            }
        }
        self.cells.len()
    }

    /// Makes due at zero the extra bytes that a browser reads when it seeks to those that are read on opening.
    fn widen_jumps(&self, times: &mut [PlayTime]) {
        let cells_in = |bytes: u64| (bytes >> self.cell_shift).max(1) as usize;
        let block_cells = cells_in(BROWSER_BLOCK_BYTES);
        // The header's last bytes may share a cell with the first sample.
        let header_cells = self.header_cells() + 1;
        for (number, block) in times.chunks_mut(block_cells).enumerate() {
            let start = number * block_cells;
            let mut past_header = start.max(header_cells)..start + block.len();
            if past_header.any(|index| self.cells[index].read_on_opening) {
                block.fill(PlayTime::ZERO);
            }
        }
        let is_due = |time: &&PlayTime| **time == PlayTime::ZERO;
        let head = times.iter().take_while(is_due).count();
        let tail = times.iter().rev().take_while(is_due).count();
        if tail > 0 && times.len() < head + tail + cells_in(BROWSER_MIN_JUMP_BYTES) {
            times.fill(PlayTime::ZERO);
        }
    }

    /// How many cells come before the first audio or video sample.
    fn header_cells(&self) -> usize {
        self.cells.iter().take_while(|cell| cell.main == Timestamp::NEVER).count()
    }

    /// The cells that a span touches within the file.
    fn cells_of(&self, span: Range<u64>) -> Range<usize> {
        let end = span.end.min(self.size);
        if span.start >= end {
            return 0..0;
        }
        (span.start >> self.cell_shift) as usize..((end - 1) >> self.cell_shift) as usize + 1
    }
}
