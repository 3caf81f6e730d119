//! Takes, renews and ends a lease for each playout, under the schemes that follow demand.

mod admission;
mod terms;

use std::time::Duration;

pub(super) use admission::AdmissionState;
use fuzzycast_common::catalogue::{ChannelSet, SchemeInfo};
use fuzzycast_common::lease::{Advice, Directions, LEASE_TIME, LeaseId, Terms};
use fuzzycast_common::units::Moment;
pub(super) use terms::renewal;
use terms::terms;

use super::frames::Frames;
use super::playout::Playout;
use super::readers::Readers;

const RETRY: Duration = Duration::from_millis(500);
/// A playout that keeps changing has its lease renewed no more often than this.
const MIN_INTERVAL: Duration = Duration::from_millis(250);

/// Something to tell the sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LeaseRequest {
    /// Take or renew a lease.
    Renew(LeaseId, Terms),
    /// Give a lease up.
    End(LeaseId),
}

/// What came of a request about a lease.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum LeaseAnswer {
    /// The lease was taken or renewed.
    Granted(Directions, Advice),
    /// The sender is full.
    Refused,
    /// The lease was given up, or the request failed.
    Nothing,
}

#[derive(Debug)]
struct HeldLease {
    /// It is also the id of the playout that the lease is for.
    id: LeaseId,
    /// When the sender has asked to have it renewed. Never, while a renewal is under way.
    renew_at: Moment,
    /// When its terms were last sent, and the playout's revision then.
    sent_at: Moment,
    sent_revision: u32,
    /// The channels that the sender last said to join. `None` leaves it to the viewer to pick layers.
    channels: Option<ChannelSet>,
}

#[derive(Debug, Default)]
pub(super) struct HeldLeases {
    /// Whether the scheme takes leases.
    is_enabled: bool,
    pub(super) admission: AdmissionState,
    leases: Vec<HeldLease>,
    /// One request is under way at a time.
    is_requesting: bool,
    /// Nothing falls due before this.
    wake: Moment,
    /// The layers that the viewer has joined, for a sender that stops sending the others.
    layers: ChannelSet,
    /// Whether it may hold no lease, because another portion of its story needs the client rate.
    is_barred: bool,
    lag_ms: Option<u32>,
}

impl HeldLeases {
    pub(super) fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    pub(super) fn is_empty(&self) -> bool {
        self.leases.is_empty()
    }

    #[inline]
    pub(super) fn next_wake(&self) -> Moment {
        if self.is_enabled && !self.is_requesting { self.wake } else { Moment::NEVER }
    }

    /// Under stream merging, how far behind the closest stream the viewer is, once a grant has said.
    pub(super) fn lag_ms(&self) -> Option<u32> {
        self.lag_ms
    }

    /// The channels of the streams that grants have named.
    fn streams(&self) -> ChannelSet {
        let named = self.leases.iter().filter_map(|lease| lease.channels);
        named.fold(ChannelSet::default(), ChannelSet::with)
    }

    /// Whether it is receiving a second stream.
    pub(super) fn snoops(&self) -> bool {
        !self.is_barred && self.streams().iter().count() > 1
    }

    /// The channels to join, given the `layers` that the viewer would pick. Streams all carry the title's one layer, so
    /// they fit the port only if `all_layers_fit`.
    #[inline]
    pub(super) fn channels(&self, layers: ChannelSet, all_layers_fit: bool) -> ChannelSet {
        if self.leases.iter().any(|lease| lease.channels.is_none()) {
            self.streams().with(layers)
        } else if self.is_barred || !all_layers_fit {
            ChannelSet::default()
        } else {
            self.streams()
        }
    }

    /// Makes the next poll look at every playout, since one has changed.
    pub(super) fn look_again(&mut self) {
        self.wake = Moment::ZERO;
    }

    pub(super) fn renew_all(&mut self) {
        self.leases.iter_mut().for_each(|lease| lease.renew_at = Moment::ZERO);
        self.look_again();
    }

    /// The title comes from a new run of a sender, which knows nothing of the leases.
    pub(super) fn set_scheme(&mut self, scheme: &SchemeInfo) {
        self.is_enabled = scheme.leased && !scheme.unicast_only;
        if !self.is_enabled {
            *self = Self { admission: self.admission, ..Self::default() };
        }
        self.renew_all();
    }

    /// Starts afresh with another sender. The request that is under way will not be answered.
    pub(super) fn reset(&mut self) {
        self.admission.handle_new_sender();
        *self = Self { is_enabled: self.is_enabled, admission: self.admission, ..Self::default() };
    }

    pub(super) fn set_joined_layers(&mut self, layers: ChannelSet) {
        if self.layers != layers {
            self.layers = layers;
            self.renew_all();
        }
    }

    /// Says whether it may hold leases. Unless it `is_candidate` for them, its lag is forgotten, since that goes stale.
    pub(super) fn allow(&mut self, is_allowed: bool, is_candidate: bool) {
        if !is_candidate {
            self.lag_ms = None;
        }
        if self.is_barred == is_allowed {
            self.is_barred = !is_allowed;
            self.look_again();
        }
    }

    /// The next request to send. Call it from [`Self::next_wake`] on.
    pub(super) fn poll(
        &mut self,
        now: Moment,
        frames: &Frames,
        readers: &Readers,
    ) -> Option<LeaseRequest> {
        self.wake = Moment::NEVER;
        frames.timeline()?;
        let request =
            self.renew_or_end(now, frames, readers).or_else(|| self.take_new(now, frames, readers));
        self.is_requesting = request.is_some();
        request
    }

    fn renew_or_end(
        &mut self,
        now: Moment,
        frames: &Frames,
        readers: &Readers,
    ) -> Option<LeaseRequest> {
        for (place, lease) in self.leases.iter_mut().enumerate() {
            if let Some(playout) = readers.get(lease.id)
                && !self.is_barred
            {
                let ends_at =
                    if playout.attached { Moment::NEVER } else { playout.since + Playout::GRACE };
                let mut due = ends_at.min(lease.renew_at);
                if lease.sent_revision != playout.revision {
                    due = due.min(lease.sent_at + MIN_INTERVAL);
                }
                if now < due {
                    self.wake = self.wake.min(due);
                    continue;
                }
                if now < ends_at
                    && let Some(terms) = terms(now, playout, frames, self.layers)
                {
                    *lease =
                        HeldLease { channels: lease.channels, ..HeldLease::sent(now, playout) };
                    return Some(LeaseRequest::Renew(lease.id, terms));
                }
            }
            return Some(LeaseRequest::End(self.leases.swap_remove(place).id));
        }
        None
    }

    fn take_new(
        &mut self,
        now: Moment,
        frames: &Frames,
        readers: &Readers,
    ) -> Option<LeaseRequest> {
        for playout in readers.attached() {
            if self.is_barred || self.leases.iter().any(|lease| lease.id == playout.id) {
                continue;
            }
            // Unicast serves an instant start at first, so its lease can wait until it has proved to be no probe.
            let may_wait = playout.is_instant() && !self.admission.is_waiting();
            let due = playout.created + if may_wait { Playout::PROBE } else { Duration::ZERO };
            if now < due {
                self.wake = self.wake.min(due);
            } else if let Some(terms) = terms(now, playout, frames, self.layers) {
                self.leases.push(HeldLease::sent(now, playout));
                return Some(LeaseRequest::Renew(playout.id, terms));
            }
        }
        None
    }

    /// A request is over. Without directions it failed, or ended a lease.
    pub(super) fn handle_answer(
        &mut self,
        now: Moment,
        id: LeaseId,
        directions: Option<Directions>,
    ) {
        self.is_requesting = false;
        self.look_again();
        let Some(lease) = self.leases.iter_mut().find(|lease| lease.id == id) else { return };
        let Some(Directions { channels, lag_ms, renew_in_ms }) = directions else {
            lease.renew_at = now + RETRY;
            return;
        };
        // After a `renew_all` during the request, the next renewal goes at once.
        if lease.renew_at > Moment::ZERO {
            lease.renew_at =
                now + Duration::from_millis(renew_in_ms.into()).clamp(RETRY, LEASE_TIME);
        }
        lease.channels = channels;
        if channels.is_some() {
            self.lag_ms = Some(lag_ms.unwrap_or(u32::MAX));
        }
    }
}

impl HeldLease {
    /// A lease whose terms have just been sent, and which has no channels until it is granted.
    fn sent(now: Moment, playout: &Playout) -> Self {
        Self {
            id: playout.id,
            renew_at: Moment::NEVER,
            sent_at: now,
            sent_revision: playout.revision,
            channels: Some(ChannelSet::default()),
        }
    }
}
