//! For the fuzz targets: signs any bytes, as a stranger with a key of their own can.

use crate::keys::{Purpose, SigningKey};
use crate::title::TitleId;

/// A page's bytes, and a signature over them.
pub fn sign_page(key: &SigningKey, page: &[u8]) -> Vec<u8> {
    [page, &key.sign(Purpose::Announcement, &[page])].concat()
}

/// A timeline's bytes, and a signature over them.
pub fn sign_timeline(key: &SigningKey, title: TitleId, times: &[u8]) -> Vec<u8> {
    [times, &key.sign(Purpose::Timeline, &[&title.0, times])].concat()
}
