//! One reader's way through a story: the portion that it reads, and those that it listens to ahead.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::story::{Foresight, PortionIndex};
use fuzzycast_common::units::{Moment, Speed};

use super::{Chunk, TitleReader};
use crate::catalogue::{Offer, Portions, StoryPath};
use crate::engine::Handle;
use crate::shared_store::Failure;
use crate::viewer::{Player, Start};

/// An instant start keeps its player this much further ahead than one that waited.
const INSTANT_LEAD: Duration = Duration::from_millis(1500);
/// A reader who finishes a portion this much sooner than it plays is faster than 1x, or has skipped.
const EARLY: Duration = Duration::from_secs(3);

pub(crate) struct StoryReader {
    engine: Handle,
    portions: Arc<Portions>,
    late: bool,
    /// The portions yet to be read, each with the part of it that is wanted.
    legs: VecDeque<(PortionIndex, Range<u64>)>,
    /// The portion that is being read.
    portion: PortionIndex,
    pub(super) current: TitleReader,
    /// If a player reads it. Its `title_start` is the current portion's.
    player: Option<Player>,
    /// When the current portion will have played.
    ends: Moment,
    lead: Duration,
    ahead: BTreeMap<PortionIndex, TitleReader>,
}

impl StoryReader {
    /// Reads that range of the path's portions laid end to end.
    pub(crate) fn open(
        engine: Handle,
        portions: Arc<Portions>,
        story_path: &StoryPath,
        bytes: Range<u64>,
        player: Option<Player>,
    ) -> anyhow::Result<Self> {
        let (mut legs, mut offset) = (VecDeque::new(), 0);
        for &portion in &story_path.path {
            let size = portions.offer(portion).listing.layout.size();
            let part = |at: u64| at.saturating_sub(offset).min(size);
            legs.extend(
                Some((portion, part(bytes.start)..part(bytes.end)))
                    .filter(|(_, range)| !range.is_empty()),
            );
            offset += size;
        }
        let (first, range) = legs.pop_front().expect("the range is not empty");
        let passed = story_path.path.iter().take_while(|portion| **portion != first);
        let player = later(player, passed.map(|it| portions.story.portion(*it).duration).sum());
        let Offer { listing, .. } = portions.offer(first);
        let left = listing
            .duration
            .as_duration()
            .mul_f64(1.0 - range.start as f64 / listing.layout.size() as f64);
        let current =
            TitleReader::open(engine.clone(), portions.offer(first), range, None, player)?;
        let (ends, lead) = (
            engine.clock.now() + current.wait() + left,
            if current.wait().is_zero() { INSTANT_LEAD } else { Duration::ZERO },
        );
        let mut journey = Self {
            engine,
            portions,
            late: story_path.late,
            legs,
            portion: first,
            current,
            player,
            ends,
            lead,
            ahead: BTreeMap::new(),
        };
        journey.look_ahead()?;
        Ok(journey)
    }

    /// Listens to what the story's policy says, and to nothing else.
    fn look_ahead(&mut self) -> anyhow::Result<()> {
        let at = self.portion;
        let (story, known): (_, Vec<_>) =
            (&self.portions.story, self.legs.iter().map(|(portion, _)| *portion).collect());
        let wanted = story
            .ahead(at, if self.late { Foresight::Likely(&[]) } else { Foresight::Certain(&known) });
        for (_, tap) in
            self.ahead.extract_if(.., |portion, _| wanted.iter().all(|(other, _)| other != portion))
        {
            tap.abandon();
        }
        for (portion, after) in wanted {
            if !self.ahead.contains_key(&portion) {
                let (offer, begins) = (
                    self.portions.offer(portion),
                    self.ends + (after - story.portion(at).duration) - self.lead,
                );
                self.ahead.insert(
                    portion,
                    TitleReader::open(
                        self.engine.clone(),
                        offer,
                        0..offer.listing.layout.size(),
                        Some(Start::At(begins)),
                        later(self.player, after),
                    )?,
                );
            }
        }
        Ok(())
    }

    pub(crate) fn read(&mut self, patience: Duration) -> Result<Chunk<'_>, Failure> {
        if self.current.is_finished() && !self.legs.is_empty() {
            let until_branch =
                if self.late { self.ends - self.engine.clock.now() } else { Duration::ZERO };
            std::thread::sleep(until_branch.min(patience));
            if until_branch > patience {
                return Ok(Chunk::Pending);
            }
            self.move_on().map_err(|error| Failure(format!("{error:#}")))?;
        }
        self.current.read(patience)
    }

    /// A portion that was not listened to is a wrong prediction, which unicast bridges.
    fn move_on(&mut self) -> anyhow::Result<()> {
        let Some((next, range)) = self.legs.pop_front() else { return Ok(()) };
        let (offer, now) = (self.portions.offer(next), self.engine.clock.now());
        self.player = later(self.player, self.portions.story.portion(self.portion).duration);
        self.portion = next;
        // The line that was drawn ahead is for 1x. Reports may not have moved it, since a player's
        // clock can restart with each portion.
        let may_be_fast =
            self.player.is_some_and(|it| it.id.is_some() || it.max_speed > Speed::NORMAL);
        let is_early = may_be_fast && offer.url.is_some() && now + EARLY < self.ends;
        let begins = if is_early { now } else { self.ends.max(now) };
        let start =
            if offer.url.is_some() { Start::After(Duration::ZERO) } else { Start::At(begins) };
        self.current = match self.ahead.remove(&next) {
            Some(tap) if !is_early => tap.until(range.end),
            listened => {
                let tap =
                    TitleReader::open(self.engine.clone(), offer, range, Some(start), self.player)?;
                if let Some(listened) = listened {
                    listened.abandon();
                }
                tap
            }
        };
        self.ends = begins + offer.listing.duration.as_duration();
        self.look_ahead()
    }
}

/// The same player, for a portion that begins this much later.
fn later(player: Option<Player>, time: Duration) -> Option<Player> {
    player.map(|player| Player { title_start: player.title_start + time, ..player })
}
