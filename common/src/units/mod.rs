//! Types for rates, sizes, speeds and times, and how they are parsed and displayed.

mod amount;
mod speed;
mod time;

pub use amount::{BitRate, ByteSize, Share, UnitError};
pub use speed::Speed;
pub use time::{Clock, Moment, PlayTime, is_due, parse_duration};
