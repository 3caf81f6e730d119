//! The contents of an index file: a head, and then each frame's seal.

use bytes::BufMut;
use fuzzycast_common::title::{Layout, Timeline, TitleId};
use fuzzycast_common::units::PlayTime;
use fuzzycast_common::wire::{Fields, Seal, put_counted};

use crate::state::Stamp;

/// The part of an index file that comes before the seals.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct IndexHead {
    /// The stamp that the title's file had when it was indexed.
    pub(crate) stamp: Stamp,
    pub(crate) id: TitleId,
    pub(crate) layout: Layout,
    pub(crate) duration: PlayTime,
    pub(crate) interleaved: bool,
    pub(crate) media_type: String,
}

impl IndexHead {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = self.stamp.encode();
        out.extend(self.id.0);
        out.put_u8(self.layout.full_packets());
        out.put_u32(self.duration.as_millis());
        out.put_u8(self.interleaved.into());
        put_counted(&mut out, self.media_type.as_bytes());
        out
    }

    pub(super) fn decode(fields: &mut Fields<'_>) -> Option<Self> {
        let stamp = Stamp::decode(fields)?;
        Some(Self {
            stamp,
            id: TitleId(fields.array().ok()?),
            layout: Layout::new(stamp.size, fields.u8().ok()?)?,
            duration: PlayTime::from_millis(fields.u32().ok()?),
            interleaved: fields.u8().ok()? != 0,
            media_type: fields.text().ok()?.to_owned(),
        })
    }

    /// Parses a whole index: its head, and the timeline that the play times in its seals make up.
    pub(crate) fn parse(contents: &[u8]) -> Option<(Self, Timeline)> {
        let mut fields = Fields::new(contents);
        let head = Self::decode(&mut fields)?;
        let (seals, []) = fields.rest().as_chunks() else { return None };
        let play_times = seals.iter().map(|seal| Seal(*seal).play_time()).collect();
        Timeline::new(head.layout, head.duration, play_times).map(|timeline| (head, timeline))
    }
}
