//! What a scanning thread tells the library of one of the operator's paths.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use fuzzycast_common::subtitles::stem;

use super::Source;

/// All that is known of a path. It shares each file's name and source with the scanning thread.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Report {
    /// In the order of their paths.
    pub(super) files: Vec<File>,
    pub(super) skipped: BTreeMap<PathBuf, String>,
    /// Why some of the files could not be looked at.
    pub(super) trouble: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct File {
    /// Its path below the operator's, in NFC.
    pub(super) name: Arc<str>,
    pub(super) source: Arc<Source>,
    pub(super) is_settled: bool,
}

impl Report {
    /// Whether its files differ from those of `old` only in their stamps, and in having settled.
    pub(super) fn has_paths_of(&self, old: &Self) -> bool {
        let is_same = |(new, old): (&File, &File)| {
            Arc::ptr_eq(&new.source, &old.source) || new.source.has_paths_of(&old.source)
        };
        self.files.len() == old.files.len() && self.files.iter().zip(&old.files).all(is_same)
    }

    /// Two paths can have the same name in NFC, or with `%E4` for a byte. The later then gets a number.
    pub(super) fn number_namesakes(&mut self) {
        const LAST_NUMBER: u32 = 9;
        let (mut names, mut namesakes) = (HashSet::new(), Vec::new());
        for file in &mut self.files {
            let may_be_shared = !file.name.is_ascii() || file.name.contains('%');
            if may_be_shared && !names.insert(Arc::clone(&file.name)) {
                namesakes.push(file);
            }
        }
        for file in namesakes {
            let (stem, extension) = file.name.split_at(stem(&file.name).len());
            let numbered = |number| Arc::from(format!("{stem} ({number}){extension}"));
            let mut names_to_try = (2..=LAST_NUMBER).map(numbered);
            if let Some(name) = names_to_try.find(|name| names.insert(Arc::clone(name))) {
                file.name = name;
            }
        }
    }
}
