//! An index's part of a title's summary: its head, and the names and stamps of its files in the state folder.

use std::path::Path;

use fuzzycast_common::subtitles;
use fuzzycast_common::wire::Fields;

use super::{Index, IndexHead, Parity};
use crate::library::{Candidate, Mounts};
use crate::state::{CacheFile, ENTRY_NAME_BYTES, Stamp, State, folder};

impl Index {
    /// Encodes what [`Self::restore`] reads.
    pub(crate) fn summarise(&self) -> Option<Vec<u8>> {
        let state = self.state.lock();
        let mut out = self.head.encode();
        out.extend(encode_entry(&self.cache.path, state.seals)?);
        if self.head.media_type == subtitles::MEDIA_TYPE {
            out.extend(encode_entry(&self.path, self.head.stamp)?);
        }
        if let Some(parity) = &state.parity {
            out.extend(encode_entry(&parity.path, parity.stamp)?);
        }
        Some(out)
    }

    /// Rebuilds the index of `file` from its summary. Returns `None` if its files in the state folder have gone or
    /// changed. It opens none of those files, and does not touch `file`.
    pub(crate) fn restore(
        summary: &[u8],
        file: &Candidate,
        state: &State,
        mounts: &Mounts,
    ) -> Option<Self> {
        let fields = &mut Fields::new(summary);
        let head = IndexHead::decode(fields)?;
        let seals = find_entry(state, folder::INDEX, fields)?;
        let is_subtitles = head.media_type == subtitles::MEDIA_TYPE;
        let file = if is_subtitles { &find_entry(state, folder::SUBTITLES, fields)? } else { file };
        let parity = match fields.rest() {
            [] => None,
            _ => Some(find_entry(state, folder::PARITY, fields)?),
        };
        let mount = mounts.of(file.device()).ok()?;
        let cache = CacheFile { path: seals.path, format: Self::FORMAT };
        let index = Self::new(head, cache, seals.stamp, file, state.key().public(), mount)?;
        index.set_parity(parity.map(|it| Parity { path: it.path, stamp: it.stamp }));
        Some(index)
    }
}

fn encode_entry(path: &Path, stamp: Stamp) -> Option<Vec<u8>> {
    let name = hex::decode(path.file_name()?.as_encoded_bytes()).ok()?;
    Some([name, stamp.encode()].concat())
}

/// Reads what [`encode_entry`] wrote, and returns that file of the state folder if its stamp is unchanged.
fn find_entry(state: &State, folder: &str, fields: &mut Fields<'_>) -> Option<Candidate> {
    let path = state.entry(folder, fields.bytes(ENTRY_NAME_BYTES).ok()?);
    let stamp = Stamp::decode(fields)?;
    Candidate::at(path).ok().filter(|file| file.stamp == stamp)
}
