//! Finds a switch that forgets its members. A receiver would hide that, by joining again.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use fuzzycast_common::net::{Interface, Listener, ReceiveBuffer};
use fuzzycast_common::units::{Clock, Moment};

use super::facts::Vigil;

/// A sender announces four times a second or more, so this is no run of bad luck.
const SILENCE: Duration = Duration::from_secs(3);
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// Listens to a sender's announcements for `time`, or until they stop.
pub(super) fn keep(
    sender: IpAddr,
    interface: &Interface,
    port: u16,
    time: Duration,
) -> io::Result<Vigil> {
    log::info!("listening to {sender} for {} s", time.as_secs());
    Ok(match last_heard(sender, interface, port, time)? {
        None => Vigil::Unbroken { lasted: time },
        Some(after) => Vigil::Broken {
            after,
            cured_by_joining: last_heard(sender, interface, port, SILENCE)? != Some(Duration::ZERO),
        },
    })
}

/// Joins once. If a silence comes within `time`, returns how long after the join it began.
fn last_heard(
    sender: IpAddr,
    interface: &Interface,
    port: u16,
    time: Duration,
) -> io::Result<Option<Duration>> {
    let poll = mio::Poll::new()?;
    let listener = Listener::open(interface, port, poll.registry(), mio::Token(0))?;
    listener.join(interface.family().announcement_group(), interface, None)?;
    let (clock, mut inbox, mut heard) = (Clock::start(), ReceiveBuffer::default(), Moment::ZERO);
    loop {
        std::thread::sleep(LOOK_EVERY);
        let now = clock.now();
        if listener.receive(&mut inbox)? && inbox.datagrams().any(|(from, _)| from == sender) {
            heard = now;
        }
        if now >= heard + SILENCE {
            return Ok(Some(heard - Moment::ZERO));
        } else if now >= Moment::ZERO + time {
            return Ok(None);
        }
    }
}
