//! Tests for a missing IGMP or MLD querier, without which a snooping switch drops a membership after a few minutes.
//! It uses a socket of its own, because a receiver would hide the fault by joining again.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use fuzzycast_common::net::{Interface, Listener, ReceiveBuffer};
use fuzzycast_common::units::{Clock, Moment};
use fuzzycast_receiver::Contact;

use super::facts::MembershipTest;

/// A sender announces four times a second or more, so a silence this long is not random loss.
const SILENCE: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A sender whose announcements arrive, and where they do.
pub(super) struct Announcer<'a> {
    sender: IpAddr,
    interface: &'a Interface,
    port: u16,
}

impl<'a> Announcer<'a> {
    /// `None` if no interface is known for the sender.
    pub(super) fn of(contact: &'a Contact, port: u16) -> Option<Self> {
        Some(Self { sender: contact.station.address, interface: contact.interface.as_ref()?, port })
    }

    /// Listens to the announcements for `time`, or until they stop.
    pub(super) fn test(&self, time: Duration) -> io::Result<MembershipTest> {
        log::info!("listening to {} for {} s", self.sender, time.as_secs());
        let Some(after) = self.time_until_silence(time)? else {
            return Ok(MembershipTest::Held { lasted: time });
        };
        let cured_by_joining = self.time_until_silence(SILENCE)? != Some(Duration::ZERO);
        Ok(MembershipTest::Expired { after, cured_by_joining })
    }

    /// Joins the announcement group. If a silence comes within `time`, returns how long after the join it began.
    fn time_until_silence(&self, time: Duration) -> io::Result<Option<Duration>> {
        let Self { sender, interface, port } = *self;
        let poll = mio::Poll::new()?;
        let listener = Listener::open(interface, port, poll.registry(), mio::Token(0))?;
        listener.join(interface.family().announcement_group(), interface, None)?;
        let clock = Clock::start();
        let mut buffer = ReceiveBuffer::default();
        let mut last_received = Moment::ZERO;
        loop {
            std::thread::sleep(POLL_INTERVAL);
            let now = clock.now();
            if listener.receive(&mut buffer)? && buffer.datagrams().any(|(from, _)| from == sender)
            {
                last_received = now;
            }
            if now >= last_received + SILENCE {
                return Ok(Some(last_received - Moment::ZERO));
            } else if now >= Moment::ZERO + time {
                return Ok(None);
            }
        }
    }
}
