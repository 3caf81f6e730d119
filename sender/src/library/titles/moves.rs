//! Recognises a film under a new path, so that the files of a renamed folder need not be indexed again.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use crate::library::{MAX_TITLES, TitleSource};
use crate::state::FileId;

/// The films whose paths have gone, by their inodes.
#[derive(Default)]
pub(crate) struct MovedFilms(HashMap<FileId, Arc<TitleSource>>);

impl MovedFilms {
    pub(crate) fn handle_gone(&mut self, source: Arc<TitleSource>) {
        if let TitleSource::Film(file) = &*source
            && let Some(id) = file.id
            && self.0.len() < MAX_TITLES
        {
            self.0.insert(id, source);
        }
    }

    /// The former path of `source`'s file, if that path has gone and the file has not been written to since.
    pub(crate) fn take_old_path(&mut self, source: &TitleSource) -> Option<PathBuf> {
        let old = self.0.remove(&source.file().id?)?;
        source.is_written_as(&old).then(|| old.path().to_owned())
    }
}
