//! What the sender serves over HTTP besides records. A cache may be in between, so it is signed.

use super::fields::put_counted;
use super::{Fields, Page, WireError};
use crate::catalogue::Listing;
use crate::keys::{PublicKey, Purpose, SIGNATURE_BYTES, SigningKey};
use crate::title::{Layout, Timeline, TitleId};
use crate::units::PlayTime;

/// Joins announcement pages into the catalogue document.
pub fn encode_catalogue(pages: &[Vec<u8>]) -> Vec<u8> {
    let mut out = Vec::new();
    pages.iter().for_each(|page| put_counted(&mut out, page));
    out
}

/// The pages of a catalogue document, each still to be verified.
pub fn decode_catalogue(document: &[u8]) -> Result<Vec<&[u8]>, WireError> {
    let mut fields = Fields::new(document);
    let pages = std::iter::from_fn(|| (!fields.rest().is_empty()).then(|| fields.counted()));
    let pages = pages.take(Page::MAX_COUNT.into()).collect::<Result<_, _>>()?;
    fields.rest().is_empty().then_some(pages).ok_or(WireError::Malformed)
}

impl Timeline {
    /// The length of the timeline document of a title with this layout.
    pub fn document_len(layout: Layout) -> usize {
        4 * layout.frames().len() + SIGNATURE_BYTES
    }

    /// Each frame's play time, and a signature.
    pub fn encode(&self, key: &SigningKey, title: TitleId) -> Vec<u8> {
        let mut out: Vec<_> = self
            .layout()
            .frames()
            .flat_map(|frame| self.play_time(frame).as_millis().to_be_bytes())
            .collect();
        out.extend(key.sign(Purpose::Timeline, &[&title.0, &out]));
        out
    }

    /// Verifies and reads the timeline of a listed title.
    pub fn decode(document: &[u8], key: &PublicKey, listing: &Listing) -> Result<Self, WireError> {
        let (times, signature) = document.split_last_chunk().ok_or(WireError::Malformed)?;
        if !key.verifies(Purpose::Timeline, &[&listing.id.0, times], signature) {
            return Err(WireError::Forged);
        }
        let mut fields = Fields::new(times);
        let times = std::iter::from_fn(|| fields.u32().ok()).map(PlayTime::from_millis).collect();
        Self::new(listing.layout, listing.duration, times).ok_or(WireError::Malformed)
    }
}
