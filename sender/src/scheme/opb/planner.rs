//! Picks the paper's K (segments), s (concurrency) and r (channel rate) for the least bandwidth. A plain title is
//! planned as a story of one portion.

use std::iter::{repeat, successors};
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::Layers;
use fuzzycast_common::story::{Snoop, Story};
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::{BitRate, ByteSize};

use super::segments::{SegmentLimits, Segments};
use crate::fec::ParityTable;
use crate::policy::GUARD;
use crate::scheme::{PlanError, PlanOptions, TitlePlan, plan::CHOICE_DELAY};

/// In any one second a viewer may receive one burst more than a channel's rate, so each channel leaves that much of the
/// client rate unused: two packets, or `BURST_SHARE` if that is more. Two more are left for a change of channel.
const BURST: BitRate = BitRate::from_bps(2.0 * 1408.0 * 8.0);
const BURST_SHARE: f64 = 0.03;
/// On a slower channel, a frame's packets would be so far apart that viewers took them for lost.
const SLOWEST: BitRate = BitRate::from_bps(150e3);

struct OpbPlanner<'a> {
    timelines: &'a [Arc<Timeline>],
    story: Option<&'a Story>,
    options: &'a PlanOptions,
    parity: ParityTable,
}

/// The plan of each portion. The wait is `--wait`, or more if the title opens faster than a viewer can receive.
pub(super) fn plan_portions(
    timelines: &[Arc<Timeline>],
    story: Option<&Story>,
    options: &PlanOptions,
) -> Result<Vec<TitlePlan>, PlanError> {
    let parity = ParityTable::new(options.loss.unwrap_or_default(), options.packet_size);
    let mut planner = OpbPlanner { timelines, story, options, parity };
    let (mut plan, wait) = successors(Some(options.wait), |wait| Some(wait.mul_f64(1.1)))
        .take_while(|wait| *wait <= Timeline::MAX_DURATION)
        .find_map(|wait| Some((planner.cheapest(wait, None)?, wait)))
        .ok_or(PlanError::Rate)?;

    let peak = |plan: &[Segments]| {
        let portions = plan.iter().zip(timelines);
        portions.map(|(it, timeline)| it.peak_buffer(timeline, wait)).max().unwrap_or(0)
    };
    if let Some(buffer) = options.client_buffer.filter(|buffer| buffer.0 < peak(&plan)) {
        // Bisect for the longest lookahead that fits the buffer. With too short a one, there are too many segments.
        let longest = timelines.iter().map(|it| it.duration()).max().unwrap_or_default();
        let (mut short_enough, mut too_long) = (Duration::ZERO, longest.as_duration() + wait);
        let mut least_buffer = peak(&plan);
        let mut best = None;
        for _ in 0..14 {
            let lookahead = (too_long + short_enough) / 2;
            let attempt = planner.cheapest(wait, Some(lookahead));
            if let Some(bytes) = attempt.as_deref().map(peak).filter(|bytes| *bytes > buffer.0) {
                too_long = lookahead;
                least_buffer = least_buffer.min(bytes);
            } else {
                short_enough = lookahead;
                best = attempt.or(best);
            }
        }
        plan = best.ok_or(PlanError::Buffer(ByteSize(least_buffer)))?;
    }
    let options = PlanOptions { wait, ..options.clone() };
    Ok(plan.iter().zip(timelines).map(|(it, title)| it.plan(Arc::clone(title), &options)).collect())
}

impl OpbPlanner<'_> {
    /// The segments of each portion at the cheapest concurrency; `None` if no concurrency meets the deadlines.
    fn cheapest(&mut self, wait: Duration, lookahead: Option<Duration>) -> Option<Vec<Segments>> {
        let options = self.options;
        let client_rate = options.client_rate(&self.timelines[0]);
        let small_frames = self.timelines.iter().all(|it| it.layout().full_packets() <= 2);
        let may_be_slow = small_frames || options.concurrency.is_some();
        // Recovering lost packets takes one more guard, and so does starting a stopped channel.
        let has_parity = options.loss.is_some_and(|loss| loss.fraction() > 0.0);
        let guards = 1 + u8::from(has_parity) + u8::from(options.stop_idle);
        let guard = GUARD.as_secs_f64() * f64::from(guards);
        // A portion's listing must also hold its choices.
        let max_segments = usize::from(Layers::MAX) / if self.story.is_some() { 2 } else { 1 };

        let attempt = |concurrency: u8| {
            let share = (client_rate - BURST) * f64::from(concurrency).recip();
            let rate = (share - BURST).min(share * (1.0 - BURST_SHARE));
            let is_fast_enough = rate >= SLOWEST || may_be_slow || concurrency <= 2;
            let limits = SegmentLimits { rate, guard, lookahead, max_segments, concurrency };
            if rate > BitRate::ZERO && is_fast_enough { self.cut_all(&limits, wait) } else { None }
        };
        // Every channel costs a group and a join, so a higher concurrency must save a little bandwidth to be chosen.
        let cost = |plan: &Vec<Segments>| {
            plan.iter().flat_map(Segments::rates).sum::<BitRate>().bps()
                * (1.0 + 3e-4 * f64::from(plan[0].limits.concurrency))
        };
        let choices = options.concurrency.map_or(1..=32, |only| only..=only);
        choices.filter_map(attempt).min_by(|a, b| cost(a).total_cmp(&cost(b)))
    }

    /// Cuts every portion. Under OPB-KP (known path), a portion gets each subscription as the portion before frees it.
    /// Under OPB-UP (unknown path), the portions that may come next get them in turn, and the chosen one gets the rest
    /// after the choice. A portion that several lead to is cut for the latest of their times.
    fn cut_all(&mut self, limits: &SegmentLimits, wait: Duration) -> Option<Vec<Segments>> {
        let after_choice = CHOICE_DELAY.as_secs_f64();
        // For each portion, when each subscription is free, in seconds from when that portion starts to play.
        let mut free_at = vec![vec![f64::MIN; limits.concurrency.into()]; self.timelines.len()];
        free_at[0].fill(-wait.as_secs_f64());
        let mut plan = Vec::new();
        for (place, timeline) in self.timelines.iter().enumerate() {
            let mut free = std::mem::take(&mut free_at[place]);
            let size_of = |frames| self.parity.payload_bytes(timeline.layout(), frames);
            plan.push(limits.cut(timeline, &mut free, size_of)?);
            let Some(story) = self.story else { break };
            let unknown_path = story.snoop() == Snoop::OpbUp;
            // With an unknown path, a viewer learns what may follow this portion only once it has chosen this portion.
            let soonest = if unknown_path && place > 0 { after_choice } else { f64::MIN };
            for at in &mut free {
                *at = at.max(soonest) - timeline.duration().as_secs_f64();
            }
            free.sort_by(f64::total_cmp);
            let next = &story.portions()[place].next;
            let turns = if unknown_path { next.len() } else { 1 };
            for choice in next {
                let times = free.iter().skip(turns - 1).step_by(turns).chain(repeat(&after_choice));
                for (latest, at) in free_at[choice.to.as_usize()].iter_mut().zip(times) {
                    *latest = at.max(*latest);
                }
            }
        }
        Some(plan)
    }
}
