//! Recognises a film under a new path, so that renaming a folder does not have all its files read again.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::{MAX_TITLES, Source};
use crate::state::FileId;

/// The films whose paths have gone, by their inodes.
#[derive(Default)]
pub(super) struct Moves(HashMap<FileId, Arc<Source>>);

impl Moves {
    pub(super) fn handle_gone(&mut self, source: Arc<Source>) {
        if let Source::Film(file) = &*source
            && let Some(id) = file.id
            && self.0.len() < MAX_TITLES
        {
            self.0.insert(id, source);
        }
    }

    /// The path that a file had, if that has gone and the file has not been written since.
    pub(super) fn take_old_path(&mut self, source: &Source) -> Option<PathBuf> {
        let old = self.0.remove(&source.file().id?)?;
        source.is_written_as(&old).then(|| old.path().to_owned())
    }
}
