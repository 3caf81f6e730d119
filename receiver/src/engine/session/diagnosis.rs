//! Why a session hears nothing, in words for the viewer.

use fuzzycast_common::encryption::TAG_BYTES;
use fuzzycast_common::text::Printable;
use fuzzycast_common::wire::DataHeader;

use super::Session;
use crate::engine::watchdog::Silence;

impl Session {
    /// What this host knows to be wrong, or else the watchdog's guess.
    ///
    /// A small MTU is blamed only after a silence, since many cards take in more than they may send.
    pub(super) fn explain(&self, guess: Silence) -> String {
        let Some(interface) = &self.intake.offer.interface else {
            return "no interface here leads to its sender".into();
        };
        let (name, largest) = (&interface.name, self.largest_packet());
        if let Some(failure) = self.memberships.failure() {
            failure.into()
        } else if let Some(mtu) = interface.mtu().filter(|mtu| (*mtu as usize) < largest) {
            format!("its packets of {largest} bytes do not fit {name}; give the sender --mtu {mtu}")
        } else if self.intake.full_packets == 0 && self.intake.heard_bytes > 0 {
            format!(
                "only its short packets arrive, so a link on the way has an MTU under {largest}; give the sender that link's --mtu"
            )
        } else {
            guess.to_string()
        }
    }

    /// Why the system refuses its joins, with the title's name.
    pub(in crate::engine) fn join_failure(&self) -> Option<String> {
        let name = Printable(&self.intake.offer.listing.name);
        self.memberships.failure().map(|failure| format!("{name}: {failure}"))
    }

    /// The size of the title's largest IP packet.
    fn largest_packet(&self) -> usize {
        const UDP_HEADER: usize = 8;
        let offer = &self.intake.offer;
        let ip_header = if offer.station.address.is_ipv4() { 20 } else { 40 };
        let tag = if offer.encryption.is_secret() { TAG_BYTES } else { 0 };
        ip_header + UDP_HEADER + DataHeader::BYTES + offer.station.packet_size.get() + tag
    }
}
