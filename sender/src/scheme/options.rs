//! The command-line options that select a scheme and tune it.

use std::str::FromStr;
use std::time::Duration;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::program::UsageError;
use fuzzycast_common::story::Snoop;
use fuzzycast_common::title::{PacketSize, Timeline};
use fuzzycast_common::units::{BitRate, ByteSize, Share, parse_duration};

use super::LayerGoal;

/// How titles are broadcast. The sender, `plan` and `simulate` all take these.
#[derive(Clone, Debug, PartialEq, clap::Args)]
#[command(next_help_heading = "Scheme")]
pub struct PlanOptions {
    /// How to decide what is sent when [default: demand, or fuzzycast where viewers cannot ask]
    #[arg(long, value_enum)]
    pub scheme: Option<Scheme>,
    /// The longest wait for a viewer that only listens; a longer one saves bandwidth
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_wait)]
    pub wait: Duration,
    /// Multicast groups for each title; with more, viewers receive less that they have already
    #[arg(long, value_name = "COUNT", default_value_t = 8)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=32))]
    pub layers: u8,
    /// What the boundaries between layers keep lowest
    #[arg(long, value_enum, default_value_t)]
    pub layer_goal: LayerGoal,
    /// Packet loss to survive with no unicast, by adding parity [default: 0%, or 2% with --http off]
    #[arg(long, value_name = "SHARE", value_parser = parse_loss)]
    pub loss: Option<Share>,
    /// The most that a viewer can receive under opb and merge: a multiple of the title's mean rate, or a
    /// bit rate [default: 2x]
    #[arg(long, value_name = "RATE")]
    pub client_rate: Option<ClientRate>,
    /// The most that a viewer can store
    #[arg(long, value_name = "SIZE")]
    pub client_buffer: Option<ByteSize>,
    /// With --client-buffer, keep merge's streams even instead of merging as soon as possible
    #[arg(long)]
    pub smooth_streams: bool,
    /// Under opb, how many channels a viewer receives at once [default: the cheapest]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..=32))]
    pub concurrency: Option<u8>,
    /// Under opb, stop channels that nobody receives; viewers then need unicast
    #[arg(long)]
    pub stop_idle: bool,
    /// Which portions of a story viewers listen to ahead [default: allnext, opb-up, hsm-pop or popnext]
    #[arg(long, value_enum, value_name = "POLICY")]
    pub snoop: Option<Snoop>,
    /// The payload of one packet on the sender's network, which is also the size of a parity shard.
    #[arg(skip)]
    pub packet_size: PacketSize,
}

impl PlanOptions {
    /// The defaults, with this scheme and wait.
    pub fn new(scheme: Scheme, wait: Duration) -> Self {
        Self {
            scheme: Some(scheme),
            wait,
            layers: 8,
            layer_goal: LayerGoal::default(),
            loss: None,
            client_rate: None,
            client_buffer: None,
            smooth_streams: false,
            concurrency: None,
            stop_idle: false,
            snoop: None,
            packet_size: PacketSize::default(),
        }
    }

    /// The scheme that was chosen, or else the default.
    pub fn scheme(&self) -> Scheme {
        self.scheme.unwrap_or(Scheme::Demand)
    }

    /// The policy that was chosen for stories, or else the scheme's default.
    pub fn snoop(&self) -> Snoop {
        self.snoop.unwrap_or(Snoop::of(self.scheme())[0])
    }

    /// Whether titles are sent only to viewers who ask for them, which takes unicast.
    pub fn needs_leases(&self) -> bool {
        (self.definition().needs_leases)(self)
    }

    /// Fails if the options do not go together.
    pub fn check(&self) -> Result<(), UsageError> {
        if self.smooth_streams && self.client_buffer.is_none() {
            return Err(UsageError("--smooth-streams needs --client-buffer".into()));
        }
        let policies = Snoop::of(self.scheme());
        if policies.contains(&self.snoop()) {
            return Ok(());
        }
        let names = policies.iter().map(Snoop::to_string).collect::<Vec<_>>().join(", ");
        Err(UsageError(format!("with --scheme {}, --snoop is one of: {names}", self.scheme())))
    }

    /// Fails if a client rate is given and the scheme cannot keep to it.
    pub fn check_client_rate(&self) -> Result<(), UsageError> {
        if self.client_rate.is_none() || self.definition().keeps_client_rate {
            return Ok(());
        }
        let scheme = self.scheme();
        Err(UsageError(format!(
            "--client-rate needs --scheme merge or opb, since {scheme} does not keep to it; viewers with \
             unicast find their ports' speed without it"
        )))
    }

    /// The options for a film's subtitles: one layer, under the simplest scheme that reaches all of the film's viewers.
    pub(crate) fn for_subtitles(&self) -> Self {
        let scheme = match self.scheme() {
            Scheme::Unicast => Scheme::Unicast,
            _ if self.needs_leases() => Scheme::Demand,
            _ => Scheme::Fuzzycast,
        };
        let Self { wait, loss, packet_size, .. } = *self;
        Self { layers: 1, loss, packet_size, ..Self::new(scheme, wait) }
    }

    /// The most that a viewer of this title can receive.
    pub fn client_rate(&self, timeline: &Timeline) -> BitRate {
        self.client_rate.unwrap_or_default().of(timeline.mean_rate())
    }
}

/// The most that a viewer can receive, without headers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ClientRate {
    /// This many times the title's mean rate.
    Times(f64),
    /// The same for every title.
    Fixed(BitRate),
}

impl Default for ClientRate {
    fn default() -> Self {
        Self::Times(2.0)
    }
}

impl ClientRate {
    /// The bit rate for a title with this mean rate.
    pub(super) fn of(self, mean: BitRate) -> BitRate {
        match self {
            Self::Times(factor) => mean * factor,
            Self::Fixed(rate) => rate,
        }
    }
}

impl FromStr for ClientRate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_factor = |factor: &f64| (1.01..=1000.0).contains(factor);
        let rate = match text.trim().strip_suffix(['x', 'X', '×']) {
            Some(factor) => factor.trim().parse().ok().filter(is_factor).map(Self::Times),
            // A bare 2 is a forgotten x, not two bits a second.
            None => text.parse().ok().filter(|rate: &BitRate| rate.bps() >= 1e4).map(Self::Fixed),
        };
        rate.ok_or(
            "give a multiple of the title's rate over 1, such as 2x, or a bit rate such as 10M",
        )
    }
}

fn parse_wait(text: &str) -> Result<Duration, String> {
    let wait = parse_duration(text).map_err(|error| error.to_string())?;
    let allowed = Duration::from_millis(500)..=Duration::from_secs(24 * 3600);
    let error = "the wait must be from 500ms to 24h; 300ms of it is a guard for pacing and joining";
    if allowed.contains(&wait) { Ok(wait) } else { Err(error.into()) }
}

fn parse_loss(text: &str) -> Result<Share, String> {
    let loss: Share = text.parse().map_err(|error| format!("{error}"))?;
    let most = Share::percent(25);
    if loss <= most { Ok(loss) } else { Err("parity can make up for 25% at most".into()) }
}
