//! Names from earlier releases, so that programs written against those still compile.

pub use crate::library::StoryFile as Script;

pub(crate) mod smoothing {
    pub use crate::smoothing::PlayoutCurve as Playout;
}
