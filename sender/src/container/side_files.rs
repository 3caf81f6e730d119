//! Recognises the posters, notes and checksums that are kept beside films.

use std::path::Path;

/// A file with one of these extensions is skipped without a warning if it cannot be a title.
const EXTENSIONS: &[&str] = &[
    "jpg", "jpeg", "png", "webp", "gif", "bmp", "tbn", "svg", "nfo", "txt", "md", "pdf", "doc",
    "docx", "odt", "ppt", "pptx", "odp", "xml", "json", "html", "url", "log", "md5", "sfv",
    "sha256",
];

/// Whether a file is a poster or a note, by its name.
pub(crate) fn is_side_file(path: &Path) -> bool {
    path.extension().is_some_and(|it| EXTENSIONS.iter().any(|known| it.eq_ignore_ascii_case(known)))
}
