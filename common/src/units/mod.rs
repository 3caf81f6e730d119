//! Quantities, and how users write and read them.

mod amount;
mod speed;
mod time;

pub use amount::{BitRate, ByteSize, Share, UnitError};
//
pub use speed::Speed;
pub use time::{Clock, Moment, PlayTime, parse_duration};
