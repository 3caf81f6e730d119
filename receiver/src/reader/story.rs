//! Reads a path through a story, one portion at a time, while receiving the portions that may come next.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::story::{Foresight, PortionIndex};
use fuzzycast_common::units::{Moment, Speed};

use super::{Chunk, TitleReader};
use crate::catalogue::{Portions, StoryPath};
use crate::engine::Handle;
use crate::shared_store::Failure;
use crate::viewer::{Player, Start};

/// A player that started with no wait reads this much further ahead, so it needs each later portion this much sooner.
const INSTANT_LEAD: Duration = Duration::from_millis(1500);
/// A reader that finishes a portion more than this before its play time ends is faster than 1x, or has skipped.
const EARLY_FINISH: Duration = Duration::from_secs(3);

pub(crate) struct StoryReader {
    engine: Handle,
    portions: Arc<Portions>,
    /// As [`StoryPath::late`].
    late: bool,
    /// The portions after the current one, each with the byte range to read from it.
    remaining: VecDeque<(PortionIndex, Range<u64>)>,
    /// The portion that is being read.
    portion: PortionIndex,
    pub(super) current: TitleReader,
    /// `None` unless a media player is reading. Its `title_start` is that of the current portion.
    player: Option<Player>,
    /// When the current portion will have finished playing, at 1x.
    ends: Moment,
    /// [`INSTANT_LEAD`] or zero.
    lead: Duration,
    /// Readers opened in advance on the portions that may come next, so that their frames are received.
    ahead: BTreeMap<PortionIndex, TitleReader>,
}

impl StoryReader {
    /// Opens the range `bytes` of the path's portions laid end to end. Panics if that has no bytes.
    pub(crate) fn open(
        engine: Handle,
        portions: Arc<Portions>,
        story_path: &StoryPath,
        bytes: Range<u64>,
        player: Option<Player>,
    ) -> anyhow::Result<Self> {
        let mut remaining = VecDeque::new();
        let mut offset = 0;
        for &portion in &story_path.path {
            let size = portions.offer(portion).listing.layout.size();
            let within = |at: u64| at.saturating_sub(offset).min(size);
            remaining.push_back((portion, within(bytes.start)..within(bytes.end)));
            offset += size;
        }
        remaining.retain(|(_, range)| !range.is_empty());
        let (portion, range) = remaining.pop_front().expect("the range is not empty");
        let passed = story_path.path.iter().take_while(|it| **it != portion);
        let player = later(player, passed.map(|it| portions.story.portion(*it).duration).sum());
        let offer = portions.offer(portion);
        let share_left = 1.0 - range.start as f64 / offer.listing.layout.size() as f64;
        let time_left = offer.listing.duration.as_duration().mul_f64(share_left);
        let current = TitleReader::open(&engine, offer, range, None, player)?;
        let ends = engine.clock.now() + current.wait() + time_left;
        let lead = if current.wait().is_zero() { INSTANT_LEAD } else { Duration::ZERO };
        let late = story_path.late;
        let ahead = BTreeMap::new();
        let mut reader =
            Self { engine, portions, late, remaining, portion, current, player, ends, lead, ahead };
        reader.look_ahead()?;
        Ok(reader)
    }

    /// Opens a reader on each portion that the story's policy wants received in advance, and abandons the others.
    fn look_ahead(&mut self) -> anyhow::Result<()> {
        let story = &self.portions.story;
        let chosen: Vec<_> = self.remaining.iter().map(|(portion, _)| *portion).collect();
        let known = if self.late { Foresight::Likely(&[]) } else { Foresight::Certain(&chosen) };
        let wanted = story.ahead(self.portion, known);
        let is_wanted = |portion| wanted.iter().any(|(other, _)| *other == portion);
        for (_, reader) in self.ahead.extract_if(.., |portion, _| !is_wanted(*portion)) {
            reader.abandon();
        }
        // `after` is the play time from the start of the current portion to the earliest start of `portion`.
        for (portion, after) in wanted {
            if !self.ahead.contains_key(&portion) {
                let offer = self.portions.offer(portion);
                let bytes = 0..offer.listing.layout.size();
                let begins = self.ends + (after - story.portion(self.portion).duration) - self.lead;
                let start = Some(Start::At(begins));
                let player = later(self.player, after);
                let reader = TitleReader::open(&self.engine, offer, bytes, start, player)?;
                self.ahead.insert(portion, reader);
            }
        }
        Ok(())
    }

    /// As [`Reader::read`](super::Reader::read). With late choices, a portion begins only when the last has played.
    pub(crate) fn read(&mut self, timeout: Duration) -> Result<Chunk<'_>, Failure> {
        if self.current.is_finished() && !self.remaining.is_empty() {
            let until_branch =
                if self.late { self.ends - self.engine.clock.now() } else { Duration::ZERO };
            std::thread::sleep(until_branch.min(timeout));
            if until_branch > timeout {
                return Ok(Chunk::Pending);
            }
            self.next_portion().map_err(|error| Failure(format!("{error:#}")))?;
        }
        self.current.read(timeout)
    }

    /// Moves to the next portion. If that was not predicted and opened in advance, unicast bridges its start.
    fn next_portion(&mut self) -> anyhow::Result<()> {
        let Some((next, range)) = self.remaining.pop_front() else { return Ok(()) };
        let offer = self.portions.offer(next);
        let now = self.engine.clock.now();
        self.player = later(self.player, self.portions.story.portion(self.portion).duration);
        self.portion = next;
        // A reader opened in advance has deadlines for 1x, so a faster player needs a new one. The player's reports
        // may not have moved those deadlines, since its clock can restart with each portion.
        let may_be_fast =
            self.player.is_some_and(|it| it.id.is_some() || it.max_speed > Speed::NORMAL);
        let is_early = may_be_fast && offer.url.is_some() && now + EARLY_FINISH < self.ends;
        let begins = if is_early { now } else { self.ends.max(now) };
        let start =
            if offer.url.is_some() { Start::After(Duration::ZERO) } else { Start::At(begins) };
        self.current = match self.ahead.remove(&next) {
            Some(reader) if !is_early => reader.until(range.end),
            unused => {
                let new = TitleReader::open(&self.engine, offer, range, Some(start), self.player)?;
                if let Some(unused) = unused {
                    unused.abandon();
                }
                new
            }
        };
        self.ends = begins + offer.listing.duration.as_duration();
        self.look_ahead()
    }
}

/// The same player, for a portion that begins `time` later on the player's clock.
fn later(player: Option<Player>, time: Duration) -> Option<Player> {
    player.map(|player| Player { title_start: player.title_start + time, ..player })
}
