//! Films whose every picture shows its own number, made by ffmpeg.

use std::path::Path;
use std::process::Command;

use crate::{Process, installed, noise};

const FRAMES_A_SECOND: u32 = 25;
/// A picture is this many vertical bars, one for each bit of its number, with the lowest bit on the left.
const BARS: usize = 16;
const WIDTH: usize = 64;
const HEIGHT: usize = 32;
/// The size of one decoded picture, in planar YUV 4:2:0.
pub(super) const PICTURE_BYTES: usize = WIDTH * HEIGHT * 3 / 2;
const AUDIO_KBPS: u32 = 32;
/// The size of the attached font: about that of DejaVu Sans.
const FONT_BYTES: usize = 750_000;

/// A film in H.264 and AAC at a constant rate, with a key frame every 2 s. The pictures are tiny, so that decoding
/// is cheap, and the stream is padded to the rate. The MP4s have their index at the front.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NumberedFilm {
    /// An MP4 at 2 Mb/s.
    Plain,
    /// An MP4 at 1 Mb/s, with cover art.
    Cover,
    /// An MKV at 1 Mb/s, with an attached font. The font is random bytes, which players read as they would a real
    /// one. Its media type is `font/ttf`, for which Chromium probes 5 MB further than for the older font types.
    Font,
}

impl NumberedFilm {
    /// All the films.
    pub const ALL: [Self; 3] = [Self::Plain, Self::Cover, Self::Font];

    /// The name of its file, and so of its title.
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain.mp4",
            Self::Cover => "cover.mp4",
            Self::Font => "font.mkv",
        }
    }

    /// Encodes the film into `folder`, with a length of `seconds`. A ten-minute film takes several seconds.
    pub fn make(self, folder: &Path, seconds: u32) {
        assert!(seconds * FRAMES_A_SECOND <= 1 << BARS, "too many pictures to number");
        let scratch = tempfile::tempdir().unwrap();
        let (kbps, extras) = match self {
            Self::Plain => (2000, "-movflags +faststart"),
            Self::Cover => (
                1000,
                "-f lavfi -i testsrc=size=600x600:rate=1:duration=1 -map 0 -map 1 -map 2
                 -c:v:1 mjpeg -disposition:v:1 attached_pic -movflags +faststart",
            ),
            Self::Font => {
                std::fs::write(scratch.path().join("font.ttf"), noise(FONT_BYTES, 1)).unwrap();
                (1000, "-attach font.ttf -metadata:s:t mimetype=font/ttf")
            }
        };
        let rate = kbps - AUDIO_KBPS;
        let key_interval = 2 * FRAMES_A_SECOND;
        let pictures = format!(
            "color=size={BARS}x2:rate={FRAMES_A_SECOND}:duration={seconds},format=gray,\
             geq=lum='255*mod(floor(N/pow(2,X)),2)',\
             scale={WIDTH}:{HEIGHT}:flags=neighbor,format=yuv420p"
        );
        let args = format!(
            "-v error -f lavfi -i {pictures} -f lavfi -i sine=duration={seconds} {extras}
             -c:a aac -aac_coder fast -b:a {AUDIO_KBPS}k
             -c:v:0 libx264 -preset:v:0 ultrafast -g:v:0 {key_interval} -nal-hrd:v:0 cbr
             -b:v:0 {rate}k -maxrate:v:0 {rate}k -bufsize:v:0 {rate}k"
        );
        let mut ffmpeg = Command::new(installed("ffmpeg", "ffmpeg"));
        ffmpeg.args(args.split_whitespace()).current_dir(scratch.path());
        ffmpeg.arg(std::path::absolute(folder.join(self.name())).unwrap());
        Process::spawn(ffmpeg).output();
    }
}

/// The play time of a decoded picture in seconds, read from its bars. `None` if a bar is neither black nor white,
/// as when a decoder has dropped a key frame and shows grey.
pub(super) fn time_of(picture: &[u8; PICTURE_BYTES]) -> Option<f64> {
    let bar_width = WIDTH / BARS;
    let value = |bar: usize| match picture[bar * bar_width + bar_width / 2] {
        ..64 => Some(0),
        192.. => Some(1 << bar),
        _ => None,
    };
    let number: u32 = (0..BARS).map(value).sum::<Option<_>>()?;
    Some(f64::from(number) / f64::from(FRAMES_A_SECOND))
}
