use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::PlayTime;

use super::opening::{BROWSER_BLOCK_BYTES, BROWSER_MIN_JUMP_BYTES, Opening, ramp_after_probe};
use super::{Ends, Probe, ScatteredIndex, Survey, SurveyError, Timestamp};

/// How far a sample may lie behind those before it and still drag them to its time. Muxers
/// interleave within a second or so. Dragging much further would make a burst of the title.
pub(super) const MAX_LAG: Timestamp = Timestamp::from_secs(5);
/// Bounds memory at 36 MiB. Frames come out early by one cell at most, a millionth of the file.
const MAX_CELLS: u64 = 1 << 20;
/// Divides every frame size, so the times of a small file are exact.
const MIN_CELL_BYTES: u64 = 4;
/// Bounds the work of tables that list the same bytes again and again: samples may add up to this
/// many times the file.
const MAX_OVERLAP: u64 = 4;

/// What a sample's time counts for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Role {
    /// Sound or pictures, which say where the title starts and ends.
    Main,
    /// Subtitles or data, whose times may be anything.
    #[default]
    Side,
}

/// The earliest needs of one stretch of the file.
#[derive(Clone, Copy)]
struct Cell {
    main: Timestamp,
    side: Timestamp,
    read_on_opening: bool,
}

/// When each part of a file is needed, reported in any order.
///
/// The layout depends on the duration, which is known last, so times are kept in cells of one size
/// and moved to frames at the end.
pub(super) struct Needs {
    size: u64,
    cell_shift: u32,
    cells: Vec<Cell>,
    /// The bytes of samples that may yet be reported.
    allowance: u64,
    max_lag: Timestamp,
    start: Timestamp,
    end: Timestamp,
    /// What this says is due at zero too.
    pub(super) opening: Opening,
    /// Set if players read too much on opening for it to be due at zero.
    pub(super) scattered_index: Option<ScatteredIndex>,
    pub(super) ends: Ends,
}

impl Needs {
    pub(super) fn new(size: u64) -> Self {
        let cell_bytes = size.div_ceil(MAX_CELLS).max(MIN_CELL_BYTES).next_power_of_two();
        let unused =
            Cell { main: Timestamp::NEVER, side: Timestamp::NEVER, read_on_opening: false };
        Self {
            size,
            cell_shift: cell_bytes.ilog2(),
            cells: vec![unused; size.div_ceil(cell_bytes) as usize],
            allowance: size.saturating_mul(MAX_OVERLAP),
            max_lag: MAX_LAG,
            start: Timestamp::NEVER,
            end: Timestamp::MIN,
            opening: Opening::default(),
            scattered_index: None,
            ends: Ends::new(size),
        }
    }

    /// Forgets all that was reported, for another pass over the file.
    pub(super) fn clear(&mut self) {
        self.cells = Vec::new();
        *self = Self::new(self.size);
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    /// Whether any sound or pictures take time to play.
    pub(super) fn has_duration(&self) -> bool {
        self.duration() > PlayTime::ZERO
    }

    fn duration(&self) -> PlayTime {
        PlayTime::from((self.end - self.start).as_duration())
    }

    /// These bytes are decoded at `time`. Those that a file lacks count for nothing.
    #[inline]
    pub(super) fn sample(
        &mut self,
        span: Range<u64>,
        time: Timestamp,
        role: Role,
    ) -> Result<(), SurveyError> {
        if span.end > self.size {
            self.ends.expect(span.end)?;
        }
        let cost = span.end.saturating_sub(span.start).max(1);
        let Some(allowance) = self.allowance.checked_sub(cost) else {
            return Err(SurveyError::Broken("it lists more samples than it can hold"));
        };
        self.allowance = allowance;
        if span.start >= self.size && span.end > self.size {
            return Ok(());
        }
        if role == Role::Main {
            self.start = self.start.min(time);
            self.plays_until(time);
        }
        let cells = self.cells_of(span);
        for cell in &mut self.cells[cells] {
            let earliest = if role == Role::Main { &mut cell.main } else { &mut cell.side };
            *earliest = time.min(*earliest);
        }
        Ok(())
    }

    /// A player jumps to these bytes before it starts, so they are due at zero and drag nothing.
    pub(super) fn read_on_opening(&mut self, span: Range<u64>) {
        let cells = self.cells_of(span);
        self.cells[cells].iter_mut().for_each(|cell| cell.read_on_opening = true);
    }

    /// The title does not end before `time`.
    pub(super) fn plays_until(&mut self, time: Timestamp) {
        self.end = self.end.max(time);
    }

    /// Replaces [`MAX_LAG`], for a format that ordinarily interleaves more coarsely.
    pub(super) fn allow_lag(&mut self, lag: Timestamp) {
        self.max_lag = lag;
    }

    pub(super) fn into_survey(
        mut self,
        media_type: &'static str,
        frame_time: Duration,
    ) -> Result<Survey, SurveyError> {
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
            ramp_after_probe(&mut play_times);
        }
        let timeline = Timeline::new(layout, duration, play_times)
            .expect("each frame has a play time within a valid duration");
        Ok(Survey { timeline, media_type, interleaved })
    }

    /// When each cell is due, and whether all sound and pictures are in their place.
    fn cell_times(&self) -> (Vec<PlayTime>, bool) {
        // A sample is in its place unless its time is below its cell's floor.
        let mut reached = Timestamp::MIN;
        let floor = |cell: &Cell| {
            if cell.main != Timestamp::NEVER {
                reached = reached.max(cell.main);
            }
            reached - self.max_lag
        };
        let floors: Vec<_> = self.cells.iter().map(floor).collect();

        let mut times = vec![PlayTime::ZERO; self.cells.len()];
        let mut interleaved = true;
        let (mut dragged, mut following) = (reached, reached);
        for (index, cell) in self.cells.iter().enumerate().skip(self.header_cells()).rev() {
            interleaved &= cell.main >= floors[index];
            for time in [cell.main, cell.side] {
                if time >= floors[index] {
                    dragged = dragged.min(time);
                }
            }
            let own = cell.main.min(cell.side);
            if own != Timestamp::NEVER {
                following = own;
            }
            if !cell.read_on_opening {
                times[index] = (dragged.min(following) - self.start).as_duration().into();
            }
        }
        (times, interleaved)
    }

    /// How many cells at the start a probe reads, given when each plays. Stuffing does not count
    /// towards its limit in bytes.
    fn probed_cells(&self, probe: Probe, times: &[PlayTime]) -> usize {
        let mut sample_bytes = 0;
        for (index, cell) in self.cells.iter().enumerate() {
            if sample_bytes >= Probe::MAX_BYTES || times[index].as_duration() > probe.play_time() {
                return index;
            }
            if cell.main.min(cell.side) != Timestamp::NEVER {
                sample_bytes += 1 << self.cell_shift;
            }
        }
        self.cells.len()
    }

    /// Makes due at zero all that a browser reads to reach the bytes that are read on opening.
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

    /// How many cells come before the first sound or picture.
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
