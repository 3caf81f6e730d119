//! How a title is cut into frames, and each frame's record into packets.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use crate::units::BitRate;

/// The length of a frame's seal: its play time and its signature.
pub const SEAL_BYTES: usize = 4 + 64;

/// A frame's position in its title, from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FrameIndex(pub u32);

impl FrameIndex {
    /// As an index into a per-frame table.
    pub const fn as_usize(self) -> usize {
        self.0 as usize
    }

    /// The frame after this one.
    pub const fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl fmt::Display for FrameIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How a title is cut into frames (the Fuzzycast paper, section 2.5.1). All but the last are the same size.
///
/// A frame travels as a *record*: its seal, then its bytes. The layout does not depend on the network, so a title keeps
/// its id and its index when the MTU changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    size: u64,
    record_bytes: u32,
}

impl Layout {
    /// The most frames in a title: about a terabyte at the largest frame size.
    pub const MAX_FRAMES: u32 = 1 << 24;
    /// The play time that a frame should not exceed, so that one deadline suits all its bytes.
    pub const FRAME_TIME: Duration = Duration::from_millis(100);
    /// The allowed record sizes, in full-size packets. Below 2, seals would cost over 2.5%. The largest, 44, keeps a
    /// record within 64 packets of the smallest size.
    const PACKETS: Range<u32> = 2..45;

    /// A layout for `size` bytes in records of `packets` full-size packets; `None` if either is out of range.
    pub fn new(size: u64, packets: u8) -> Option<Self> {
        let layout =
            Self { size, record_bytes: u32::from(packets) * u32::from(PacketSize::FULL.0) };
        let fits = || size.div_ceil(layout.frame_bytes() as u64) <= Self::MAX_FRAMES.into();
        (Self::PACKETS.contains(&packets.into()) && size > 0 && fits()).then_some(layout)
    }

    /// The layout whose frames play for about `frame_time` at the title's mean rate.
    pub fn choose(size: u64, duration: Duration, frame_time: Duration) -> Option<Self> {
        let record = BitRate::of(size, duration).bytes_in(frame_time);
        let packets = (record / u64::from(PacketSize::FULL.0))
            .clamp(Self::PACKETS.start.into(), u64::from(Self::PACKETS.end) - 1);
        Self::new(size, packets as u8)
    }

    /// The title's size in bytes.
    pub const fn size(self) -> u64 {
        self.size
    }

    /// Full-size packets in a whole record.
    pub const fn full_packets(self) -> u8 {
        (self.record_bytes / PacketSize::FULL.0 as u32) as u8
    }

    /// The size of every record but the last.
    pub const fn record_bytes(self) -> usize {
        self.record_bytes as usize
    }

    /// The size of every frame but the last.
    pub const fn frame_bytes(self) -> usize {
        self.record_bytes() - SEAL_BYTES
    }

    /// The number of frames.
    pub const fn frame_count(self) -> u32 {
        self.size.div_ceil(self.frame_bytes() as u64) as u32
    }

    /// Every frame, in file order.
    pub fn frames(self) -> impl DoubleEndedIterator<Item = FrameIndex> + ExactSizeIterator {
        (0..self.frame_count()).map(FrameIndex)
    }

    /// The frame that holds the title's byte at `offset`.
    pub const fn frame_at(self, offset: u64) -> FrameIndex {
        FrameIndex((offset / self.frame_bytes() as u64) as u32)
    }

    /// A frame's byte range in the title; empty past the end.
    #[inline]
    pub fn span(self, frame: FrameIndex) -> Range<u64> {
        let start = u64::from(frame.0) * self.frame_bytes() as u64;
        start.min(self.size)..(start + self.frame_bytes() as u64).min(self.size)
    }

    /// The size of one frame.
    #[inline]
    pub fn frame_len(self, frame: FrameIndex) -> usize {
        let span = self.span(frame);
        (span.end - span.start) as usize
    }

    /// The size of one frame's record.
    #[inline]
    pub fn record_len(self, frame: FrameIndex) -> usize {
        SEAL_BYTES + self.frame_len(frame)
    }
}

/// How many bytes of a record one packet carries. A record's last packet may be shorter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketSize(u16);

impl Default for PacketSize {
    fn default() -> Self {
        Self::FULL
    }
}

impl PacketSize {
    /// The largest size. It fits a 1500-byte MTU with IPv6 and an authentication tag, and is a multiple of 64, the
    /// erasure code's block size. Jumbo frames are not used, since some viewer's port will lack them.
    pub const FULL: Self = Self(1408);
    /// The smallest size, which keeps every record within 64 packets.
    pub const MIN: Self = Self(1024);

    /// `None` unless `bytes` is a multiple of 64 from [`Self::MIN`] to [`Self::FULL`].
    pub fn new(bytes: u16) -> Option<Self> {
        ((Self::MIN.0..=Self::FULL.0).contains(&bytes) && bytes.is_multiple_of(64))
            .then_some(Self(bytes))
    }

    /// The largest size that a path with this MTU carries unfragmented; `None` if even [`Self::MIN`] is too large.
    pub fn for_mtu(mtu: u32) -> Option<Self> {
        let full = u32::from(Self::FULL.0);
        let room = mtu.checked_sub(1500 - full)?.min(full);
        Self::new((room / 64 * 64) as u16)
    }

    /// The size in bytes.
    pub const fn get(self) -> usize {
        self.0 as usize
    }

    /// The packets in a record of `record_len` bytes.
    #[inline]
    pub const fn count(self, record_len: usize) -> u8 {
        (record_len as u32).div_ceil(self.0 as u32) as u8
    }

    /// The byte range of some consecutive packets in a record of `record_len` bytes; empty past the end.
    #[inline]
    pub fn span(self, record_len: usize, packets: Range<u8>) -> Range<usize> {
        let offset = |packet: u8| (usize::from(packet) * self.get()).min(record_len);
        offset(packets.start)..offset(packets.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_tile_the_title() {
        let layout = Layout::new(10_000, 2).unwrap();
        let spans: Vec<_> = layout.frames().map(|frame| layout.span(frame)).collect();
        assert_eq!(spans, [0..2748, 2748..5496, 5496..8244, 8244..10_000]);
        assert_eq!(layout.frame_at(8244), FrameIndex(3));
        assert!(layout.span(FrameIndex(u32::MAX)).is_empty());
    }

    #[test]
    fn a_frame_plays_for_a_tenth_of_a_second_or_less() {
        let two_hours = Duration::from_secs(7200);
        let layout = Layout::choose(3_600_000_000, two_hours, Layout::FRAME_TIME).unwrap();
        assert!((72_000..75_000).contains(&layout.frame_count()));
    }

    #[test]
    fn absurd_layouts_are_refused() {
        for (size, packets) in [(0, 2), (1, 0), (1, 45), (u64::MAX, 44)] {
            assert_eq!(Layout::new(size, packets), None);
        }
    }

    #[test]
    fn the_largest_record_fits_64_of_the_smallest_packets() {
        let layout = Layout::new(1 << 30, 44).unwrap();
        assert!(PacketSize::MIN.count(layout.record_bytes()) < 64);
    }

    #[test]
    fn packets_fit_the_mtu() {
        assert_eq!(PacketSize::for_mtu(65_536), Some(PacketSize::FULL));
        assert_eq!(PacketSize::for_mtu(1500), Some(PacketSize::FULL));
        assert_eq!(PacketSize::for_mtu(1280).map(PacketSize::get), Some(1152));
        assert_eq!(PacketSize::for_mtu(576), None);
    }
}
