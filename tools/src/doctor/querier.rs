//! Tests for a missing IGMP or MLD querier, without which a snooping switch drops a membership after a few minutes.
//! It uses a socket of its own, because a receiver would hide the fault by joining again.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use fuzzycast_common::net::{Interface, Listener, ReceiveBuffer};
use fuzzycast_common::units::{Clock, Moment};

use super::facts::MembershipTest;

/// A sender announces four times a second or more, so a silence this long is not random loss.
const SILENCE: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Listens to a sender's announcements for `time`, or until they stop.
pub(super) fn test_membership(
    sender: IpAddr,
    interface: &Interface,
    port: u16,
    time: Duration,
) -> io::Result<MembershipTest> {
    log::info!("listening to {sender} for {} s", time.as_secs());
    let Some(after) = time_until_silence(sender, interface, port, time)? else {
        return Ok(MembershipTest::Held { lasted: time });
    };
    let after_new_join = time_until_silence(sender, interface, port, SILENCE)?;
    Ok(MembershipTest::Expired { after, cured_by_joining: after_new_join != Some(Duration::ZERO) })
}

/// Joins the announcement group once. If a silence comes within `time`, returns how long after the join it began.
fn time_until_silence(
    sender: IpAddr,
    interface: &Interface,
    port: u16,
    time: Duration,
) -> io::Result<Option<Duration>> {
    let poll = mio::Poll::new()?;
    let listener = Listener::open(interface, port, poll.registry(), mio::Token(0))?;
    listener.join(interface.family().announcement_group(), interface, None)?;
    let clock = Clock::start();
    let mut buffer = ReceiveBuffer::default();
    let mut last_received = Moment::ZERO;
    loop {
        std::thread::sleep(POLL_INTERVAL);
        let now = clock.now();
        if listener.receive(&mut buffer)? && buffer.datagrams().any(|(from, _)| from == sender) {
            last_received = now;
        }
        if now >= last_received + SILENCE {
            return Ok(Some(last_received - Moment::ZERO));
        } else if now >= Moment::ZERO + time {
            return Ok(None);
        }
    }
}
