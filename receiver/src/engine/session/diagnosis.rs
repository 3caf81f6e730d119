//! How long a title's multicast may be silent, and what to tell the user when it is silent for longer.

use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet, Scheme};
use fuzzycast_common::encryption::TAG_BYTES;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::DataHeader;

use super::intake::Intake;
use super::memberships::Memberships;
use super::watchdog::Silence;
use crate::catalogue::Offer;

/// The longest silence that is normal on the channels that are `joined`. `None` if any silence is.
pub(super) fn longest_silence(
    now: Moment,
    intake: &Intake,
    joined: ChannelSet,
) -> Option<Duration> {
    let listing = &intake.offer.listing;
    if joined.is_empty() {
        return None;
    }
    if listing.pickup.leased {
        // Silence is normal under a lease, unless frames that were promised keep having to be fetched. `hybrid`
        // promises none, since viewers fetch its prefix.
        let last_miss = intake.viewer.fetches.last_miss();
        let is_missing = last_miss.is_some_and(|at| now < at + Duration::from_secs(2));
        return (is_missing && listing.scheme != Scheme::Hybrid).then_some(Duration::from_secs(5));
    }
    // A broadcast may be silent for the time of ten frames, or for four seconds if that is longer.
    let layers = (0..).map(Channel).zip(listing.layers.as_slice());
    let rates = layers.filter(|(it, _)| joined.contains(*it)).map(|(_, it)| listing.frame_rate(it));
    Duration::try_from_secs_f64((10.0 / rates.sum::<f64>()).max(4.0)).ok()
}

/// What this host knows to be wrong, or else the watchdog's guess.
///
/// A small MTU is blamed only after a silence, since many network cards take in larger packets than they may send.
pub(super) fn explain(guess: Silence, intake: &Intake, memberships: &Memberships) -> String {
    let Some(interface) = &intake.offer.interface else {
        return "no interface here leads to its sender".into();
    };
    let (name, largest) = (&interface.name, largest_packet(&intake.offer));
    if let Some(failure) = memberships.failure() {
        failure.into()
    } else if let Some(mtu) = interface.mtu().filter(|mtu| (*mtu as usize) < largest) {
        format!("its packets of {largest} bytes do not fit {name}; give the sender --mtu {mtu}")
    } else if intake.full_packets == 0 && intake.received_bytes > 0 {
        format!(
            "only its short packets arrive, so a link on the way has an MTU under {largest}; give the sender that link's --mtu"
        )
    } else {
        guess.to_string()
    }
}

/// The size of the title's largest IP packet.
fn largest_packet(offer: &Offer) -> usize {
    const UDP_HEADER: usize = 8;
    let ip_header = if offer.station.address.is_ipv4() { 20 } else { 40 };
    let tag = if offer.encryption.is_secret() { TAG_BYTES } else { 0 };
    ip_header + UDP_HEADER + DataHeader::BYTES + offer.station.packet_size.get() + tag
}
