//! Picks K, s and r for the least bandwidth. A plain title is a story of one portion.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::Layers;
use fuzzycast_common::story::{Snoop, Story};
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::{BitRate, ByteSize};

use super::segments::{Cutting, Segments};
use crate::fec::ParityTable;
use crate::policy::GUARD;
use crate::scheme::{CHOOSING, PlanError, SchemeOptions};

/// A viewer may get one burst more in a second than a channel's rate, so each channel leaves that
/// much of the client rate unused: two packets, or 3%. A change of channel brings one more.
const BURST: BitRate = BitRate::from_bps(2.0 * 1408.0 * 8.0);
const BURST_SHARE: f64 = 0.03;
/// On a slower channel, a frame's packets would be so far apart that viewers took them for lost.
const SLOWEST: BitRate = BitRate::from_bps(150e3);

struct Planner<'a> {
    timelines: &'a [Arc<Timeline>],
    story: Option<&'a Story>,
    options: &'a SchemeOptions,
    client_rate: BitRate,
    parity: RefCell<ParityTable>,
}

/// The segments of each portion, and the wait: the operator's, or more if the title opens faster
/// than a viewer can receive.
pub(in crate::scheme) fn plan(
    timelines: &[Arc<Timeline>],
    story: Option<&Story>,
    options: &SchemeOptions,
) -> Result<(Vec<Segments>, Duration), PlanError> {
    let parity =
        RefCell::new(ParityTable::new(options.loss.unwrap_or_default(), options.packet_size));
    let planner = Planner {
        timelines,
        story,
        options,
        client_rate: options.client_rate(&timelines[0]),
        parity,
    };
    let waits = std::iter::successors(Some(options.wait), |wait| Some(wait.mul_f64(1.1)))
        .take_while(|wait| *wait <= Timeline::MAX_DURATION);
    let (plan, wait) = waits
        .into_iter()
        .find_map(|wait| Some((planner.cheapest(wait, None)?, wait)))
        .ok_or(PlanError::Rate)?;

    let peak = |plan: &[Segments]| {
        plan.iter()
            .zip(timelines)
            .map(|(it, timeline)| it.peak_buffer(timeline, wait.as_secs_f64()))
            .max()
            .unwrap_or(0)
    };
    let Some(ByteSize(buffer)) = options.client_buffer.filter(|buffer| buffer.0 < peak(&plan))
    else {
        return Ok((plan, wait));
    };
    // Less lookahead means smaller segments, until there are too many.
    let longest = timelines
        .iter()
        .map(|timeline| timeline.duration().as_duration())
        .max()
        .unwrap_or_default();
    let (mut too_long, mut short_enough, mut least, mut best) =
        (longest + wait, Duration::ZERO, peak(&plan), None);
    for _ in 0..14 {
        let lookahead = (too_long + short_enough) / 2;
        match planner.cheapest(wait, Some(lookahead)) {
            Some(plan) if peak(&plan) > buffer => {
                (too_long, least) = (lookahead, least.min(peak(&plan)))
            }
            plan => (short_enough, best) = (lookahead, plan.or(best)),
        }
    }
    best.map(|plan| (plan, wait)).ok_or(PlanError::Buffer(ByteSize(least)))
}

impl Planner<'_> {
    fn cheapest(&self, wait: Duration, lookahead: Option<Duration>) -> Option<Vec<Segments>> {
        let small_frames =
            self.timelines.iter().all(|timeline| timeline.layout().full_packets() <= 2);
        let attempt = |ears: u8| {
            let share = (self.client_rate - BURST) * f64::from(ears).recip();
            let rate = (share - BURST).min(share * (1.0 - BURST_SHARE));
            let usable = rate > BitRate::ZERO
                && (rate >= SLOWEST
                    || small_frames
                    || ears <= 2
                    || self.options.concurrency.is_some());
            usable.then(|| self.cut_all(ears, rate, wait, lookahead)).flatten()
        };
        // Every channel costs a group and a join, so more of them must be worth a little.
        let cost = |plan: &Vec<Segments>| {
            plan.iter().flat_map(Segments::rates).sum::<BitRate>().bps()
                * (1.0 + 3e-4 * f64::from(plan[0].concurrency))
        };
        let ears = self.options.concurrency.map_or(1..=32, |ears| ears..=ears);
        ears.filter_map(attempt).min_by(|a, b| cost(a).total_cmp(&cost(b)))
    }

    /// Under OPB-KP a portion carries on with the ears as the one before leaves them. Under OPB-UP
    /// the n portions that may come next take turns at the ears, until the choice frees them all.
    /// A portion that several lead to must suit the worst.
    fn cut_all(
        &self,
        ears: u8,
        rate: BitRate,
        wait: Duration,
        lookahead: Option<Duration>,
    ) -> Option<Vec<Segments>> {
        let air_bytes = &|timeline: &Timeline, frames| {
            self.parity.borrow_mut().air_bytes(timeline.layout(), frames)
        };
        let extras =
            [self.options.loss.is_some_and(|loss| loss.fraction() > 0.0), self.options.stop_idle];
        let guard = GUARD.as_secs_f64() * (1 + extras.iter().filter(|it| **it).count()) as f64;
        // A portion's listing must also hold its choices.
        let max_segments = usize::from(Layers::MAX) / if self.story.is_some() { 2 } else { 1 };
        let cutting = Cutting { rate, guard, lookahead, air_bytes, max_segments };

        let mut frees = vec![vec![f64::MIN; ears.into()]; self.timelines.len()];
        frees[0].fill(-wait.as_secs_f64());
        let mut plan = Vec::new();
        for (place, timeline) in self.timelines.iter().enumerate() {
            let mut free = std::mem::take(&mut frees[place]);
            plan.push(cutting.cut(timeline, &mut free)?);
            let Some(story) = self.story else { break };
            let (next, late) = (&story.portions()[place].next, story.snoop() == Snoop::OpbUp);
            // A viewer who chooses late knows what may come next only once it has come this far.
            let soonest = if late && place > 0 { CHOOSING.as_secs_f64() } else { f64::MIN };
            free.iter_mut()
                .for_each(|at| *at = at.max(soonest) - timeline.duration().as_secs_f64());
            free.sort_by(f64::total_cmp);
            let turns = if late { next.len() } else { 1 };
            for choice in next {
                let theirs = free
                    .iter()
                    .copied()
                    .skip(turns - 1)
                    .step_by(turns)
                    .chain(std::iter::repeat(CHOOSING.as_secs_f64()));
                frees[choice.to.as_usize()]
                    .iter_mut()
                    .zip(theirs)
                    .for_each(|(worst, at)| *worst = at.max(*worst));
            }
        }
        Some(plan)
    }
}
