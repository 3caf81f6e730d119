//! Detects a fragmented MP4 that has no index of its fragments (`sidx`), from the bytes sent to a player.
//!
//! FFmpeg, and so most players, visits every fragment of such a file before it plays. It gets from
//! one to the next by reading on, so from outside it looks like a player that is filling its cache.

use fuzzycast_common::catalogue::Listing;

/// A box begins with its size and its type, four bytes each (ISO/IEC 14496-12, 4.2).
const HEADER_BYTES: usize = 8;

/// Follows the top-level boxes from the start of a file.
#[derive(Debug, Default)]
pub(crate) struct FragmentDetector {
    /// The bytes left in the body of the current box.
    skip: usize,
    /// As much of the next box's header as has come.
    header: Vec<u8>,
    is_done: bool,
}

impl FragmentDetector {
    /// `None` unless the title is an MP4.
    pub(crate) fn of(listing: &Listing) -> Option<Self> {
        matches!(&*listing.media_type, "video/mp4" | "audio/mp4" | "video/quicktime")
            .then(Self::default)
    }

    /// Takes the file's next bytes. Returns true once, if a fragment comes with no index before it.
    pub(crate) fn finds_unindexed(&mut self, mut bytes: &[u8]) -> bool {
        while !self.is_done && !bytes.is_empty() {
            let skipped = self.skip.min(bytes.len());
            self.skip -= skipped;
            let rest = &bytes[skipped..];
            let (taken, rest) = rest.split_at(rest.len().min(HEADER_BYTES - self.header.len()));
            self.header.extend(taken);
            bytes = rest;
            let [a, b, c, d, ref kind @ ..] = self.header[..] else { continue };
            match (kind, (u32::from_be_bytes([a, b, c, d]) as usize).checked_sub(HEADER_BYTES)) {
                _ if self.header.len() < HEADER_BYTES => {}
                (b"moof", _) => {
                    self.is_done = true;
                    return true;
                }
                // A size under eight means a box of over 4 GB, or one that runs to the end.
                (b"sidx", _) | (_, None) => self.is_done = true,
                (_, Some(body_bytes)) => {
                    self.skip = body_bytes;
                    self.header.clear();
                }
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many times the detector returns true for a file of these boxes, given in pieces of `piece` bytes.
    fn findings(kinds: &str, piece: usize) -> usize {
        let boxed = |kind: &str| [&21u32.to_be_bytes(), kind.as_bytes(), b"moofmoofmoof!"].concat();
        let file: Vec<_> = kinds.split(' ').flat_map(boxed).collect();
        let mut detector = FragmentDetector::default();
        file.chunks(piece).filter(|bytes| detector.finds_unindexed(bytes)).count()
    }

    #[test]
    fn only_fragments_with_no_index_before_them_are_found_however_the_bytes_are_cut() {
        for piece in 1..100 {
            assert_eq!(findings("ftyp moov moof mdat moof mdat mfra", piece), 1);
            assert_eq!(findings("ftyp moov mdat moof mdat", piece), 1);
            assert_eq!(findings("ftyp moov sidx moof mdat", piece), 0);
            assert_eq!(findings("ftyp free mdat moov", piece), 0);
        }
    }
}
