//! For the fuzz targets: signs arbitrary bytes, as any untrusted host can with a key of its own.

use crate::keys::{Purpose, SigningKey, statement};
use crate::title::TitleId;

/// A page's bytes, and a signature over them.
pub fn sign_page(key: &SigningKey, page: &[u8]) -> Vec<u8> {
    [page, &key.sign(statement(Purpose::Announcement, &[page]))].concat()
}

/// A timeline's bytes, and a signature over them.
pub fn sign_timeline(key: &SigningKey, title: TitleId, times: &[u8]) -> Vec<u8> {
    [times, &key.sign(statement(Purpose::Timeline, &[&title.0, times]))].concat()
}
