//! One title that is being received.

use std::io;
use std::time::Duration;

use fuzzycast_common::net::Inbox;
use fuzzycast_common::units::{ByteSize, Moment};
use mio::{Registry, Token};

use super::intake::Intake;
use super::tuner::Tuner;
use super::{Drops, Progress};
use crate::directory::{Offer, Whereabouts};
use crate::options::Options;
use crate::shelf::{Allowance, Failure, Keeper};

/// How long a sender may be gone, as it is while it restarts, before its viewers give up.
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Session {
    pub(super) intake: Intake,
    tuner: Tuner,
    /// Since when its sender has not been heard.
    silent_since: Option<Moment>,
}

impl Session {
    pub(super) fn open(
        offer: Offer,
        options: &Options,
        memory: ByteSize,
        registry: &Registry,
        token: Token,
    ) -> anyhow::Result<Self> {
        let tuner = Tuner::open(&offer, options.network.port, registry, token)?;
        let (layout, store) = (offer.listing.layout, &options.store);
        let keeper = Keeper::start(
            &store.spill_dir()?,
            store.buffer_policy,
            layout,
            Allowance::new(memory.0, layout),
        )?;
        Ok(Self { intake: Intake::new(offer, keeper), tuner, silent_since: None })
    }

    pub(super) fn set_memory(&mut self, memory: ByteSize) {
        let allowance = Allowance::new(memory.0, self.intake.offer.listing.layout);
        self.intake.keeper.allowance = allowance;
        self.intake.viewer.set_partial_limit(allowance.in_flight);
    }

    /// Takes one batch from each socket, and says whether there may be more.
    pub(super) fn receive(&mut self, now: Moment, inbox: &mut Inbox, drops: &mut Drops) -> bool {
        let mut more = false;
        for listener in &self.tuner.listeners {
            more |= listener.receive(inbox).unwrap_or(false);
            inbox
                .datagrams()
                .for_each(|datagram| self.intake.handle_datagram(now, datagram, drops));
        }
        more
    }

    /// Does what the viewer asks, and says when it next may.
    pub(super) fn act(&mut self) -> Result<Moment, Failure> {
        self.tuner.tune(self.intake.viewer.layers()).map_err(|error| self.cannot_join(&error))?;
        Ok(self.intake.viewer.next_wake())
    }

    fn cannot_join(&self, error: &io::Error) -> Failure {
        let Offer { listing, interface, .. } = &self.intake.offer;
        Failure(format!("cannot join the groups {} on {}: {error}", listing.groups, interface.name))
    }

    /// Keeps up with what the sender announces.
    pub(super) fn follow(
        &mut self,
        now: Moment,
        whereabouts: Whereabouts,
        port: u16,
        registry: &Registry,
        token: Token,
    ) -> Result<(), Failure> {
        let name = &self.intake.offer.listing.name;
        match whereabouts {
            Whereabouts::Offered(mut offer) => {
                self.silent_since = None;
                offer.listing.name.clone_from(name);
                if *offer != self.intake.offer {
                    self.tuner = Tuner::open(&offer, port, registry, token)
                        .map_err(|error| self.cannot_join(&error))?;
                    self.intake
                        .viewer
                        .handle_new_sender(&offer.listing.layers, offer.station.packet_size);
                    self.intake.offer = *offer;
                }
            }
            _ if self.intake.viewer.layers().count() == 0 => {}
            Whereabouts::Withdrawn => {
                return Err(Failure(format!("the sender has withdrawn {name}")));
            }
            Whereabouts::Unknown => match self.silent_since {
                None => {
                    log::warn!("the sender of {name} is not heard any more; waiting for it");
                    self.silent_since = Some(now);
                }
                Some(since) if now > since + PATIENCE => {
                    return Err(Failure(format!(
                        "the sender of {name} has been gone for a minute"
                    )));
                }
                Some(_) => {}
            },
        }
        Ok(())
    }

    pub(super) fn progress(&self, drops: Drops) -> Progress {
        Progress {
            tally: self.intake.viewer.tally(),
            layers: self.tuner.joined(),
            held_frames: self.intake.viewer.held(),
            heard_bytes: self.intake.heard_bytes,
            drops: Drops { host_overflows: self.tuner.overflows(), ..drops },
        }
    }
}
