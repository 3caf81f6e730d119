//! A cursor for parsing container structures that are in memory.

/// Bytes that are yet to be parsed. Methods read big-endian fields from the front, or give `None` if too few are left.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Octets<'a>(pub(super) &'a [u8]);

impl<'a> Octets<'a> {
    pub(super) fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// An unsigned number of `len` bytes, of which the last eight count.
    pub(super) fn uint(&mut self, len: usize) -> Option<u64> {
        Some(self.take(len)?.iter().fold(0, |value, byte| value << 8 | u64::from(*byte)))
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.uint(4).map(|value| value as u32)
    }

    /// What follows the next `len` bytes.
    pub(super) fn skip(self, len: usize) -> Option<Self> {
        self.0.get(len..).map(Self)
    }
}
