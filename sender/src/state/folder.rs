//! The names of the state folder's subfolders. A scan of the library leaves them all out.

pub(crate) const INDEX: &str = "index";
pub(crate) const PARITY: &str = "parity";
pub(crate) const JOURNALS: &str = "calendar";
pub(crate) const SUBTITLES: &str = "subtitles";
pub(super) const SUMMARIES: &str = "summaries";
pub(super) const RUN: &str = "run";
pub(super) const UNUSED: &str = "unused";

/// The subfolders whose files are deleted once no title has used them for a long time.
pub(super) const PRUNED: [&str; 5] = [INDEX, PARITY, JOURNALS, SUBTITLES, SUMMARIES];
pub(super) const ALL: [&str; 7] = [INDEX, PARITY, JOURNALS, SUBTITLES, SUMMARIES, RUN, UNUSED];
