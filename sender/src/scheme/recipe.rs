//! Makes plans: for a title, for the portions of a story, and again from a [`Recipe`] when an idle title is activated.

use std::sync::Arc;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::story::Story;
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::BitRate;

use super::opb::Segments;
use super::plan::CHOICE_DELAY;
use super::{ClientRate::Fixed, PlanError, PlanOptions, TitlePlan};

/// The little that an idle title must keep of its plan, to make the plan again from the timeline.
#[derive(Clone, Debug)]
pub(crate) struct Recipe {
    pub(crate) options: PlanOptions,
    /// Under `opb`, the title's segments. They are kept, since a portion's depend on the whole story.
    segments: Option<Arc<Segments>>,
}

impl Recipe {
    /// The recipe of a title that is not part of a story. `None` if its scheme needs more than the options.
    pub(crate) fn of_options(options: PlanOptions) -> Option<Self> {
        (options.scheme() != Scheme::Opb).then_some(Self { options, segments: None })
    }

    pub(crate) fn plan(&self, timeline: Arc<Timeline>) -> Result<TitlePlan, PlanError> {
        match &self.segments {
            Some(segments) => Ok(segments.plan(timeline, &self.options)),
            None => TitlePlan::for_title(timeline, &self.options),
        }
    }
}

impl TitlePlan {
    /// Plans a title.
    pub fn for_title(timeline: Arc<Timeline>, options: &PlanOptions) -> Result<Self, PlanError> {
        (options.definition().plan)(timeline, options)
    }

    /// Plans each portion of a story. Under most schemes, a portion's wait is the least time by which a viewer joins it
    /// before playing it. If that is very short, or the portion is the first, the wait is `--wait`.
    pub fn for_portions(
        story: &Story,
        timelines: &[Arc<Timeline>],
        options: &PlanOptions,
    ) -> Result<Vec<Self>, PlanError> {
        // A multiple of the mean rate must come to the same bit rate in every portion.
        let bytes = timelines.iter().map(|it| it.layout().size()).sum();
        let time = timelines.iter().map(|it| it.duration().as_duration()).sum();
        let rate = options.client_rate.unwrap_or_default().of(BitRate::of(bytes, time));
        let options = PlanOptions { client_rate: Some(Fixed(rate)), ..options.clone() };
        if let Some(plan_story) = options.definition().plan_story {
            return plan_story(story, timelines, &options);
        }
        let listening = |(_, path): &(_, Vec<_>)| story.listening(path, options.wait);
        let paths: Vec<_> = story.paths().iter().map(listening).collect();
        let plan = |(place, timeline): (usize, &Arc<Timeline>)| {
            let lead = paths.iter().filter_map(|path| path[place].lead).min().unwrap_or_default();
            let ahead = lead.saturating_sub(CHOICE_DELAY).min(Timeline::MAX_DURATION);
            let wait = if lead > CHOICE_DELAY * 4 && place > 0 { ahead } else { options.wait };
            Self::for_title(Arc::clone(timeline), &PlanOptions { wait, ..options.clone() })
        };
        timelines.iter().enumerate().map(plan).collect()
    }

    pub(crate) fn recipe(&self) -> Recipe {
        Recipe { options: self.options.clone(), segments: self.details().cloned().map(Arc::new) }
    }
}
