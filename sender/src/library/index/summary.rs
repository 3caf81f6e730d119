//! An index's part of a title's summary: its head, and the names and stamps of its files in the state folder.

use std::path::{Path, PathBuf};
use std::sync::Weak;

use fuzzycast_common::subtitles;
use fuzzycast_common::wire::Fields;

use super::Index;
use crate::library::{Candidate, Head, Indexer, Parity, parity};
use crate::state::{Cache, ENTRY_NAME_BYTES, Stamp, State};

impl Index {
    /// What [`Self::restore`] reads.
    pub(crate) fn summarise(&self) -> Option<Vec<u8>> {
        let (mut out, access) = (self.head.encode(), self.access.lock());
        out.extend(encode_entry(self.cache.path(), access.seals)?);
        if self.head.media_type == subtitles::MEDIA_TYPE {
            out.extend(encode_entry(&self.path, self.head.stamp)?);
        }
        if let Some(parity) = &access.parity {
            out.extend(encode_entry(&parity.path, parity.stamp)?);
        }
        Some(out)
    }

    /// The index of `file` as it was summarised, unless its files in the state folder have gone or changed. It
    /// opens none of them, and does not touch `file`.
    pub(crate) fn restore(summary: &[u8], file: &Candidate, indexer: &Indexer<'_>) -> Option<Self> {
        let (state, fields) = (indexer.state, &mut Fields::new(summary));
        let head = Head::decode(fields)?;
        let seals = find_entry(state, Self::FORMAT.folder, fields)?;
        let file = match head.media_type == subtitles::MEDIA_TYPE {
            true => &find_entry(state, "subtitles", fields)?,
            false => file,
        };
        let parity = match fields.rest() {
            [] => None,
            _ => Some(find_entry(state, parity::FORMAT.folder, fields)?),
        };
        let (key, mount) = (state.key().public(), indexer.mounts.of(file.device()).ok()?);
        let cache = Cache::new(seals.path, Self::FORMAT);
        let index = Self::new(head, (cache, seals.stamp), file, key, mount, Weak::new())?;
        index.set_parity(parity.map(|it| Parity { path: it.path, stamp: it.stamp }));
        Some(index)
    }
}

fn encode_entry(path: &Path, stamp: Stamp) -> Option<Vec<u8>> {
    let name = hex::decode(path.file_name()?.as_encoded_bytes()).ok()?;
    Some([name, stamp.encode()].concat())
}

/// The file that [`encode_entry`] named, if it still has that stamp.
fn find_entry(state: &State, folder: &str, fields: &mut Fields<'_>) -> Option<Candidate> {
    let path: PathBuf = state.entry(folder, fields.bytes(ENTRY_NAME_BYTES).ok()?);
    let stamp = Stamp::decode(fields)?;
    Candidate::at(path).ok().filter(|file| file.stamp == stamp)
}
