use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, Layers, Scheme, SchemeInfo};
use fuzzycast_common::flow::FLOW_WAIT;
use fuzzycast_common::story::Story;
use fuzzycast_common::title::{FrameIndex, Stripe, Timeline};
use fuzzycast_common::units::{BitRate, ByteSize};

use super::demand::Demand;
use super::fuzzycast::Fuzzycast;
use super::hybrid::Hybrid;
use super::lookahead::{self, Arrival};
use super::merge::{Merge, MergePlan};
use super::opb::{self, Opb, Segments};
use super::{CHOOSING, ClientRate, SchemeOptions, layering};
use crate::fec::FecPlan;
use crate::policy::Policy;

/// Why a title cannot be sent as the options ask.
#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    /// The client rate is far below the title's, or a portion is too short to hear the next in.
    #[error(
        "no wait is long enough at this --client-rate; raise it, or in a story lengthen the shortest portions"
    )]
    Rate,
    /// The title needs a buffer of at least this size.
    #[error(
        "it needs a --client-buffer of {0} or more; raise that or --client-rate, or shorten --wait"
    )]
    Buffer(ByteSize),
}

#[derive(Clone, Debug)]
pub(super) enum Kind {
    Fuzzycast,
    Demand,
    Hybrid,
    Merge(MergePlan),
    Opb(Arc<Segments>),
    Unicast,
}

/// The policy of a title that is never multicast.
struct Silent;

impl Policy for Silent {}

/// The little that must be kept of a plan to make it again from the timeline.
#[derive(Clone, Debug)]
pub(crate) struct Recipe {
    options: SchemeOptions,
    segments: Option<Arc<Segments>>,
}

/// How one title is to be broadcast: all that can be worked out before it goes on the air.
#[derive(Clone, Debug)]
pub struct TitlePlan {
    fec: Arc<FecPlan>,
    options: SchemeOptions,
    layers: Layers,
    lookahead: Option<Duration>,
    pub(super) kind: Kind,
}

impl Recipe {
    /// That of a title that is no portion of a story, unless its scheme needs more than the options.
    pub(crate) fn of_options(options: SchemeOptions) -> Option<Self> {
        (options.scheme() != Scheme::Opb).then_some(Self { options, segments: None })
    }

    /// The most that a viewer can store, if the operator has said.
    pub(crate) fn client_buffer(&self) -> Option<ByteSize> {
        self.options.client_buffer
    }

    pub(crate) fn plan(&self, timeline: Arc<Timeline>) -> Result<TitlePlan, PlanError> {
        let Self { options, segments } = self;
        let count = if matches!(options.scheme(), Scheme::Merge | Scheme::Unicast) {
            1
        } else {
            options.layers
        };
        let layers = segments.as_ref().map_or_else(
            || layering::optimal(&timeline, options.wait, count, options.layer_goal),
            |it| it.layers.clone(),
        );
        // Under OPB a segment is whole before it plays, so a stripe's span costs nothing.
        let wait = segments.is_none().then_some(options.wait);
        let fec = Arc::new(FecPlan::new(
            Arc::clone(&timeline),
            &layers,
            options.packet_size,
            wait,
            options.loss.unwrap_or_default(),
        ));
        let within = |arrival| {
            let lookahead = options.client_buffer.map_or(Ok(None), |buffer| {
                lookahead::within(buffer.0, &timeline, options.wait, arrival)
            });
            lookahead.map_err(|least| PlanError::Buffer(ByteSize(least)))
        };
        let (kind, lookahead) = match (segments, options.scheme()) {
            (Some(segments), _) => (Kind::Opb(Arc::clone(segments)), segments.lookahead),
            (_, Scheme::Merge) => (Kind::Merge(MergePlan::new(&fec, options)?), None),
            (_, Scheme::Unicast) => (Kind::Unicast, None),
            (_, Scheme::Demand) => (Kind::Demand, within(Arrival::Early)?),
            (_, Scheme::Hybrid) => (Kind::Hybrid, within(Arrival::Periodic)?),
            (_, Scheme::Fuzzycast | Scheme::Opb) => (Kind::Fuzzycast, within(Arrival::Periodic)?),
        };
        Ok(TitlePlan { fec, options: options.clone(), layers, lookahead, kind })
    }
}

impl TitlePlan {
    /// Plans a title.
    pub fn new(timeline: Arc<Timeline>, options: &SchemeOptions) -> Result<Self, PlanError> {
        Ok(Self::all(&[timeline], None, options)?.remove(0))
    }

    /// Plans each portion of a story. A portion's wait is the time for which every viewer who plays
    /// it has listened to it before, or else the operator's.
    pub fn for_story(
        story: &Story,
        timelines: &[Arc<Timeline>],
        options: &SchemeOptions,
    ) -> Result<Vec<Self>, PlanError> {
        // A multiple of the mean rate must mean the same in every portion.
        let (bytes, time) = timelines.iter().fold((0, Duration::ZERO), |sum, it| {
            (sum.0 + it.layout().size(), sum.1 + it.duration().as_duration())
        });
        let client_rate = Some(ClientRate::Fixed(
            options.client_rate.unwrap_or_default().of(BitRate::of(bytes, time)),
        ));
        Self::all(timelines, Some(story), &SchemeOptions { client_rate, ..options.clone() })
    }

    fn all(
        timelines: &[Arc<Timeline>],
        story: Option<&Story>,
        options: &SchemeOptions,
    ) -> Result<Vec<Self>, PlanError> {
        let mut recipes =
            vec![Recipe { options: options.clone(), segments: None }; timelines.len()];
        if options.scheme() == Scheme::Opb {
            let (segments, wait) = opb::plan(timelines, story, options)?;
            recipes.iter_mut().zip(segments).for_each(|(recipe, segments)| {
                (recipe.options.wait, recipe.segments) = (wait, Some(Arc::new(segments)))
            });
        } else if let Some(story) = story.filter(|_| options.scheme() != Scheme::Merge) {
            let listenings: Vec<_> =
                story.paths().iter().map(|(_, path)| story.listening(path, options.wait)).collect();
            for (place, recipe) in recipes.iter_mut().enumerate() {
                let lead = listenings
                    .iter()
                    .filter_map(|listening| listening[place].lead)
                    .min()
                    .unwrap_or_default();
                recipe.options.wait = if lead > CHOOSING * 4 && place > 0 {
                    (lead - CHOOSING).min(Timeline::MAX_DURATION)
                } else {
                    options.wait
                };
            }
        }
        recipes
            .iter()
            .zip(timelines)
            .map(|(recipe, timeline)| recipe.plan(Arc::clone(timeline)))
            .collect()
    }

    pub(crate) fn recipe(&self) -> Recipe {
        Recipe {
            options: self.options.clone(),
            segments: if let Kind::Opb(segments) = &self.kind {
                Some(Arc::clone(segments))
            } else {
                None
            },
        }
    }

    pub(crate) fn fec(&self) -> &Arc<FecPlan> {
        &self.fec
    }

    /// The stripe that a frame is in, if the title has parity.
    pub fn stripe(&self, frame: FrameIndex) -> Option<Stripe> {
        self.fec.stripe(frame).map(|(stripe, _)| stripe)
    }

    /// When its frames play.
    pub fn timeline(&self) -> &Arc<Timeline> {
        &self.fec.timeline
    }

    /// The options that it was planned with.
    pub fn options(&self) -> &SchemeOptions {
        &self.options
    }

    /// Its layers.
    pub fn layers(&self) -> &Layers {
        &self.layers
    }

    /// How many groups it needs while it is on the air.
    pub fn channels(&self) -> u8 {
        if let Kind::Merge(_) = self.kind { Channel::COUNT } else { self.layers.count() }
    }

    /// After how long a viewer can play with nothing but multicast, or else with nothing but its
    /// reserve rate.
    pub fn wait(&self) -> Duration {
        match &self.kind {
            Kind::Merge(merge) => merge.wait,
            Kind::Unicast => FLOW_WAIT,
            _ => self.options.wait,
        }
    }

    /// How a viewer is to listen.
    pub fn pickup(&self) -> SchemeInfo {
        let concurrency =
            if let Kind::Opb(segments) = &self.kind { Some(segments.concurrency) } else { None };
        SchemeInfo {
            leased: self.options.needs_leases(),
            unicast_only: matches!(self.kind, Kind::Unicast),
            concurrency,
            lookahead: self.lookahead,
            parity: self.fec.most_parity(),
        }
    }

    pub(super) fn lookahead(&self) -> Option<Duration> {
        self.lookahead
    }

    /// About the most that a viewer who plays it through must store.
    pub fn buffer_bytes(&self) -> u64 {
        let timeline = self.timeline();
        let needed = match &self.kind {
            Kind::Opb(segments) => segments.peak_buffer(timeline, self.wait().as_secs_f64()),
            Kind::Fuzzycast | Kind::Hybrid => {
                lookahead::peak_buffer(timeline, self.wait(), self.lookahead, Arrival::Periodic)
            }
            // A viewer who comes half a title after another holds half of it.
            Kind::Demand | Kind::Merge(_) => timeline.layout().size() / 2,
            Kind::Unicast => 0,
        };
        self.options.client_buffer.map_or(needed, |buffer| needed.min(buffer.0))
    }

    pub(crate) fn policy(&self) -> Box<dyn Policy> {
        match &self.kind {
            Kind::Fuzzycast => Box::new(Fuzzycast::new(self)),
            Kind::Demand => {
                Box::new(Demand::new(Arc::clone(&self.fec), self.layers.clone(), self.lookahead))
            }
            Kind::Unicast => Box::new(Silent),
            Kind::Hybrid => Box::new(Hybrid::new(self.clone())),
            Kind::Merge(merge) => Box::new(Merge::new(&self.fec, &self.layers, merge)),
            Kind::Opb(segments) => {
                Box::new(Opb::new(Arc::clone(&self.fec), segments, self.options.stop_idle))
            }
        }
    }
}
