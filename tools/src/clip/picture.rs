//! Draws the clip's pictures, in YCbCr 4:2:0.

use std::f32::consts::PI;
use std::ops::Range;

use super::PICTURES_PER_SECOND;

pub(super) const WIDTH: usize = 320;
pub(super) const HEIGHT: usize = 180;
/// The height, rounded up to whole macroblocks. Players crop the extra rows.
pub(super) const CODED_HEIGHT: usize = HEIGHT.next_multiple_of(16);
/// How many pixels each way share one value, for Y, Cb and Cr.
pub(super) const SUBSAMPLING: [usize; 3] = [1, 2, 2];

/// Y, Cb and Cr.
type Colour = [u8; 3];

const WHITE: Colour = [230, 128, 128];
const AMBER: Colour = [185, 55, 165];
const NIGHT: Colour = [28, 138, 124];
const BALLS: [Colour; 5] = [AMBER, [140, 110, 195], [170, 150, 60], [180, 90, 90], [140, 180, 150]];
const BALL_RADIUS: usize = 10;
/// The row at which the sky ends.
const GROUND: usize = 160;
/// Balls come and go over this many seconds, which makes the bit rate vary.
const CYCLE_SECONDS: f32 = 12.0;

/// What tells one clip from another.
#[derive(Clone, Copy)]
pub(crate) struct ClipStyle {
    /// The caption: up to 13 of the letters that [`glyph`] knows.
    pub(crate) name: &'static str,
    /// Added to the sky's Cb and Cr.
    pub(crate) tint: [i8; 2],
}

impl ClipStyle {
    pub(super) const PLAIN: Self = Self { name: "FUZZYCAST", tint: [0, 0] };
}

/// One picture of the film, as three planes.
pub(super) struct Picture(pub(super) [Vec<u8>; 3]);

impl Picture {
    /// Picture number `index` of `count`: a name, a clock, bouncing balls and a progress bar.
    pub(super) fn draw(style: ClipStyle, index: u32, count: u32) -> Self {
        let mut picture = Self(SUBSAMPLING.map(|step| vec![0; WIDTH * CODED_HEIGHT / step / step]));
        for y in 0..GROUND {
            let [luma, blue, red] =
                [34 + y * 3 / 8, 158 - y / 16, 120 + y / 6].map(|value| value as u8);
            let blue = blue.saturating_add_signed(style.tint[0]);
            let red = red.saturating_add_signed(style.tint[1]);
            picture.fill(0..WIDTH, y..y + 1, [luma, blue, red]);
        }
        picture.fill(0..WIDTH, GROUND..CODED_HEIGHT, NIGHT);
        picture.fill(0..WIDTH * (index as usize + 1) / count as usize, 166..174, AMBER);

        let tenths = index * 10 / PICTURES_PER_SECOND;
        let clock = format!("{}:{:02}.{}", tenths / 600, tenths / 10 % 60, tenths % 10);
        picture.write(style.name, 16, 6, WHITE);
        picture.write(&clock, 60, 4, AMBER);

        let time = index as f32 / PICTURES_PER_SECOND as f32;
        let extra_balls = (time / CYCLE_SECONDS * PI).sin().abs() * BALLS.len() as f32;
        for (number, colour) in BALLS.into_iter().enumerate().take(1 + extra_balls as usize) {
            let phase = time * (1.0 + 0.17 * number as f32) + number as f32;
            let x = WIDTH as f32 * (0.5 + 0.45 * (phase * 0.7).sin());
            let height = 52.0 * (phase * 2.5).sin().abs();
            picture.ball(x as usize, GROUND - BALL_RADIUS - height as usize, colour);
        }
        picture
    }

    fn fill(&mut self, columns: Range<usize>, rows: Range<usize>, colour: Colour) {
        for ((plane, step), value) in self.0.iter_mut().zip(SUBSAMPLING).zip(colour) {
            for y in rows.clone() {
                let row = &mut plane[y / step * WIDTH / step..];
                row[columns.start / step..columns.end / step].fill(value);
            }
        }
    }

    fn ball(&mut self, x: usize, y: usize, colour: Colour) {
        for row in y - BALL_RADIUS..y + BALL_RADIUS {
            let rise = row as f32 + 0.5 - y as f32;
            let half = (BALL_RADIUS.pow(2) as f32 - rise * rise).sqrt().round() as usize;
            self.fill(x - half..x + half, row..row + 1, colour);
        }
    }

    /// Writes centred text, with dots that are `dot` pixels square.
    fn write(&mut self, text: &str, top: usize, dot: usize, colour: Colour) {
        let left = (WIDTH - (4 * text.len() - 1) * dot) / 4 * 2;
        for (place, letter) in text.chars().enumerate() {
            for bit in (0..15).filter(|bit| glyph(letter) >> (14 - bit) & 1 == 1) {
                let (x, y) = (left + (4 * place + bit % 3) * dot, top + bit / 3 * dot);
                self.fill(x..x + dot, y..y + dot, colour);
            }
        }
    }
}

/// A letter's bitmap, three dots wide and five high, with one octal digit for each row. Unknown letters are blank.
fn glyph(letter: char) -> u16 {
    const LETTERS: &str = "0123456789:.FUZYCASTDEGHILMORV";
    const GLYPHS: [u16; 30] = [
        0o75557, 0o26227, 0o71747, 0o71717, 0o55711, 0o74717, 0o74757, 0o71111, 0o75757, 0o75717,
        0o02020, 0o00002, 0o74644, 0o55557, 0o71247, 0o55222, 0o74447, 0o25755, 0o34216, 0o72222,
        0o65556, 0o74647, 0o34553, 0o55755, 0o72227, 0o44447, 0o57755, 0o25552, 0o65655, 0o55552,
    ];
    LETTERS.find(letter).map_or(0, |index| GLYPHS[index])
}
