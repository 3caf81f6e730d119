//! A title's plan, and what each scheme must provide to make one.

use std::any::Any;
use std::fmt::Debug;
use std::panic::RefUnwindSafe;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuzzycast_common::catalogue::{Layers, Scheme, SchemeInfo};
use fuzzycast_common::story::Story;
use fuzzycast_common::title::{FrameIndex, Stripe, Timeline};
use fuzzycast_common::units::{BitRate, ByteSize};

use super::lookahead::{FrameArrival, longest_lookahead};
use super::{PlanOptions, layering};
use crate::fec::FecPlan;
use crate::policy::Policy;

/// In a story, the time from a viewer's late choice until the viewer has left the other portions' channels.
pub(super) const CHOICE_DELAY: Duration = Duration::from_millis(200);

/// Why a title cannot be sent as the options ask.
#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    /// The client rate is far below the title's, or a portion is too short to receive the next one's opening in.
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

/// All that the rest of the sender knows of a scheme.
pub(crate) struct SchemeDefinition {
    /// Whether, with these options, titles are sent only to viewers who hold leases.
    pub(super) needs_leases: fn(&PlanOptions) -> bool,
    /// Whether no viewer has to receive more than `--client-rate`.
    pub(super) keeps_client_rate: bool,
    /// Whether the title's opening can be multicast to viewers that begin together.
    pub(crate) shares_openings: bool,
    /// Whether, with these options, admission may let a lease go faster than its player has declared.
    pub(crate) allows_spare: fn(&PlanOptions) -> bool,
    pub(super) plan: fn(Arc<Timeline>, &PlanOptions) -> Result<TitlePlan, PlanError>,
    /// If `None`, each portion of a story is given to `plan`, with the time that viewers join it ahead as its wait.
    pub(super) plan_story: Option<PlanStory>,
    /// Makes the policy for one activation of a title.
    pub(super) policy: fn(&TitlePlan) -> Box<dyn Policy>,
    /// For [`TitlePlan::expected_rate`]. Without leases, the result must not depend on the arrivals.
    pub(super) expected_rate: fn(&TitlePlan, f64) -> BitRate,
    /// For [`TitlePlan::buffer_bytes`].
    pub(super) buffer_bytes: fn(&TitlePlan) -> u64,
}

type PlanStory = fn(&Story, &[Arc<Timeline>], &PlanOptions) -> Result<Vec<TitlePlan>, PlanError>;

/// Whatever else a scheme works out about a title in advance, in a type that only the scheme knows.
pub(super) trait PlanDetails: Any + Debug + Send + Sync + RefUnwindSafe {}
impl<T: Any + Debug + Send + Sync + RefUnwindSafe> PlanDetails for T {}

/// How one title is to be broadcast: all that can be worked out before it is activated.
#[derive(Clone, Debug)]
pub struct TitlePlan {
    pub(crate) fec: Arc<FecPlan>,
    pub(super) options: PlanOptions,
    /// Only for `aliases`, which returns a reference to `options` in its released form.
    pub(crate) released_options: OnceLock<Box<super::SchemeOptions>>,
    pub(super) wait: Duration,
    pub(super) channels: u8,
    /// How many layers a viewer receives at once; `None` for all.
    pub(super) concurrency: Option<u8>,
    /// How far ahead of play a viewer keeps frames; `None` if there is no limit.
    pub(super) lookahead: Option<Duration>,
    pub(super) details: Option<Arc<dyn PlanDetails>>,
}

impl TitlePlan {
    /// A plan with `--wait`, one channel for each layer, and no limits on the viewer.
    pub(super) fn from_fec(fec: FecPlan, options: &PlanOptions) -> Self {
        Self {
            channels: fec.layers.count(),
            fec: Arc::new(fec),
            options: options.clone(),
            released_options: OnceLock::new(),
            wait: options.wait,
            concurrency: None,
            lookahead: None,
            details: None,
        }
    }

    /// As [`Self::from_fec`], with the best split into at most `count` layers.
    pub(super) fn split(timeline: Arc<Timeline>, options: &PlanOptions, count: u8) -> Self {
        let PlanOptions { wait, layer_goal, packet_size, loss, .. } = *options;
        let layers = layering::optimal(&timeline, wait, count, layer_goal);
        let fec = FecPlan::new(timeline, layers, packet_size, Some(wait), loss.unwrap_or_default());
        Self::from_fec(fec, options)
    }

    /// The usual plan: `--layers` layers, and the longest lookahead that fits in `--client-buffer`.
    pub(super) fn layered(
        timeline: Arc<Timeline>,
        options: &PlanOptions,
        arrival: FrameArrival,
    ) -> Result<Self, PlanError> {
        let lookahead =
            longest_lookahead(options, &timeline, arrival).map_err(PlanError::Buffer)?;
        Ok(Self { lookahead, ..Self::split(timeline, options, options.layers) })
    }

    /// The scheme's details, if they have this type.
    pub(super) fn details<T: PlanDetails>(&self) -> Option<&T> {
        (self.details.as_deref()? as &dyn Any).downcast_ref()
    }

    /// Converts arrivals per play time of the title to arrivals per second.
    pub(super) fn per_second(&self, arrivals: f64) -> f64 {
        arrivals / self.timeline().duration().as_secs_f64()
    }

    /// The stripe that a frame is in, if the title has parity.
    pub fn stripe(&self, frame: FrameIndex) -> Option<Stripe> {
        self.fec.stripe(frame).map(|(stripe, _)| stripe)
    }

    /// When the title's frames play.
    pub fn timeline(&self) -> &Arc<Timeline> {
        &self.fec.timeline
    }

    /// The options that the title was planned with.
    pub fn plan_options(&self) -> &PlanOptions {
        &self.options
    }

    /// The title's layers.
    pub fn layers(&self) -> &Layers {
        &self.fec.layers
    }

    /// How many multicast groups the title needs while it is active.
    pub fn channels(&self) -> u8 {
        self.channels
    }

    /// How long a viewer must wait to play from multicast alone, or under `unicast` from its reserve rate alone.
    pub fn wait(&self) -> Duration {
        self.wait
    }

    /// What the title's listing tells viewers about how to receive it.
    pub fn scheme_info(&self) -> SchemeInfo {
        SchemeInfo {
            leased: self.options.needs_leases(),
            unicast_only: self.options.scheme() == Scheme::Unicast,
            concurrency: self.concurrency,
            lookahead: self.lookahead,
            parity: self.fec.most_parity(),
        }
    }

    /// An estimate of the most bytes that a viewer must store to play the title from start to end.
    pub fn buffer_bytes(&self) -> u64 {
        let needed = (self.options.definition().buffer_bytes)(self);
        self.options.client_buffer.map_or(needed, |buffer| needed.min(buffer.0))
    }

    pub(crate) fn policy(&self) -> Box<dyn Policy> {
        (self.options.definition().policy)(self)
    }
}
