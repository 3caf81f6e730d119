//! The catalogue and timeline documents that a sender serves over HTTP. They are signed, since a cache may relay them.

use super::fields::{put_counted, require, valid};
use super::{Fields, Page, WireError};
use crate::catalogue::Listing;
use crate::keys::{PublicKey, Purpose, SIGNATURE_BYTES, SigningKey, statement};
use crate::title::{Layout, Timeline, TitleId};
use crate::units::PlayTime;

/// Joins announcement pages into the catalogue document.
pub fn encode_catalogue(pages: &[Vec<u8>]) -> Vec<u8> {
    let mut out = Vec::new();
    for page in pages {
        put_counted(&mut out, page);
    }
    out
}

/// The pages of a catalogue document, each still to be verified.
pub fn decode_catalogue(document: &[u8]) -> Result<Vec<&[u8]>, WireError> {
    let mut fields = Fields::new(document);
    let mut pages = Vec::new();
    while !fields.rest().is_empty() {
        require(pages.len() < Page::MAX_COUNT.into())?;
        pages.push(fields.counted()?);
    }
    Ok(pages)
}

impl Timeline {
    /// The length of the timeline document of a title with this layout.
    pub fn document_len(layout: Layout) -> usize {
        4 * layout.frames().len() + SIGNATURE_BYTES
    }

    /// The timeline document: each frame's play time, then a signature over the title's id and those times.
    pub fn encode(&self, key: &SigningKey, title: TitleId) -> Vec<u8> {
        let time = |frame| self.play_time(frame).as_millis().to_be_bytes();
        let mut out: Vec<_> = self.layout().frames().flat_map(time).collect();
        out.extend(key.sign(statement(Purpose::Timeline, &[&title.0, &out])));
        out
    }

    /// Verifies and reads the timeline of a listed title.
    pub fn decode(document: &[u8], key: &PublicKey, listing: &Listing) -> Result<Self, WireError> {
        let (times, signature) = valid(document.split_last_chunk())?;
        if !key.verifies(statement(Purpose::Timeline, &[&listing.id.0, times]), signature) {
            return Err(WireError::Forged);
        }
        let mut fields = Fields::new(times);
        let times = std::iter::from_fn(|| fields.u32().ok()).map(PlayTime::from_millis).collect();
        valid(Self::new(listing.layout, listing.duration, times))
    }
}
