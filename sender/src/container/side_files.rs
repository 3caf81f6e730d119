//! Tells posters and notes from films, without a survey.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::{matroska, mp4, ts};

/// Files with these extensions are kept beside films. One that is no title earns no warning.
const EXTENSIONS: &[&str] = &[
    "jpg", "jpeg", "png", "webp", "gif", "bmp", "tbn", "svg", "nfo", "txt", "md", "pdf", "doc",
    "docx", "odt", "ppt", "pptx", "odp", "xml", "json", "html", "url", "log", "md5", "sfv",
    "sha256",
];
/// This holds 43 packets of MPEG-TS, and is one read over NFS or SMB.
const START_BYTES: usize = 8 << 10;

/// Whether a file is a poster or a note, by its name.
pub(crate) fn is_side_file(path: &Path) -> bool {
    path.extension().is_some_and(|it| EXTENSIONS.iter().any(|known| it.eq_ignore_ascii_case(known)))
}

/// Whether a file begins like MP4, Matroska or MPEG-TS, or with the zeros that may come before MPEG-TS.
pub(crate) fn may_be_film(path: &Path) -> io::Result<bool> {
    let mut start = Vec::with_capacity(START_BYTES);
    File::open(path)?.take(START_BYTES as u64).read_to_end(&mut start)?;
    Ok(mp4::recognise(&start)
        || matroska::recognise(&start)
        || ts::recognise(&start).is_some()
        || start == [0; START_BYTES])
}
