//! What a scanning thread tells the library of one of the operator's paths.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use fuzzycast_common::subtitles::stem;

use crate::library::TitleSource;

/// The whole state of one path, not only its changes. Names and sources are shared with the scanning thread.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ScanReport {
    /// Sorted by path.
    pub(crate) files: Vec<ReportedFile>,
    pub(crate) skipped: BTreeMap<PathBuf, String>,
    /// A message for the operator, if some files are unreachable or there are too many.
    pub(crate) trouble: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ReportedFile {
    /// The path relative to the scan's root, in NFC.
    pub(crate) name: Arc<str>,
    pub(crate) source: Arc<TitleSource>,
    pub(crate) is_settled: bool,
}

impl ScanReport {
    /// Whether this report lists the same paths as `old`, in the same order.
    pub(crate) fn has_paths_of(&self, old: &Self) -> bool {
        let is_same = |(new, old): (&ReportedFile, &ReportedFile)| {
            Arc::ptr_eq(&new.source, &old.source) || new.source.has_paths_of(&old.source)
        };
        self.files.len() == old.files.len() && self.files.iter().zip(&old.files).all(is_same)
    }

    /// Two paths can give the same name, through NFC or `%E4` escapes. This renames the later one to `name (2).ext`.
    pub(super) fn number_duplicate_names(&mut self) {
        const LAST_NUMBER: u32 = 9;
        let (mut names, mut duplicates) = (HashSet::new(), Vec::new());
        for file in &mut self.files {
            let may_be_shared = !file.name.is_ascii() || file.name.contains('%');
            if may_be_shared && !names.insert(Arc::clone(&file.name)) {
                duplicates.push(file);
            }
        }
        for file in duplicates {
            let (stem, extension) = file.name.split_at(stem(&file.name).len());
            let numbered = |number| Arc::from(format!("{stem} ({number}){extension}"));
            let mut names_to_try = (2..=LAST_NUMBER).map(numbered);
            if let Some(name) = names_to_try.find(|name| names.insert(Arc::clone(name))) {
                file.name = name;
            }
        }
    }
}
