//! A small film for the demo, drawn and encoded here so that it needs no file and no other program.

mod h264;
mod mp4;
mod picture;
#[cfg(test)]
mod tests;

pub(crate) use picture::ClipStyle;
use picture::Picture;

const PICTURES_PER_SECOND: u32 = 25;
/// The number of pictures from one key picture to the next. A player can seek to any key picture.
const KEY_INTERVAL: u32 = 2 * PICTURES_PER_SECOND;
/// The film is built in memory, and an hour of it takes about 600 MB.
const MAX_SECONDS: u32 = 3600;

/// An MP4 film that shows its own play position, at 1 to 2 Mb/s. Its length is held to between a
/// second and an hour.
pub fn clip(seconds: u32) -> Vec<u8> {
    clip_of(ClipStyle::PLAIN, seconds)
}

/// Like [`clip`], with the caption and the sky's colour that `style` gives.
pub(crate) fn clip_of(style: ClipStyle, seconds: u32) -> Vec<u8> {
    let count = seconds.clamp(1, MAX_SECONDS) * PICTURES_PER_SECOND;
    let mut previous = None;
    let encode = |index| {
        let picture = Picture::draw(style, index, count);
        let reference = if index % KEY_INTERVAL == 0 { None } else { previous.as_ref() };
        let slice = h264::slice(index, &picture, reference);
        previous = Some(picture);
        slice
    };
    mp4::write(&(0..count).map(encode).collect::<Vec<_>>())
}
