use fuzzycast_common::wire::WireError;

/// What was thrown away, by reason.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Drops {
    /// Datagrams of other programs, senders, titles, secrets or other wire versions.
    pub foreign_packets: u64,
    /// Datagrams that were cut short or out of range.
    pub malformed_packets: u64,
    /// Frames and announcements whose signatures did not match.
    pub bad_signatures: u64,
    /// Frames that came while the disk was behind.
    pub store_overruns: u64,
}

impl Drops {
    pub(super) fn count(&mut self, error: WireError) {
        *match error {
            WireError::Malformed => &mut self.malformed_packets,
            WireError::Forged => &mut self.bad_signatures,
            _ => &mut self.foreign_packets,
        } += 1;
    }
}
