//! The names of the schemes, on the command line and on the wire.

use std::fmt;

/// How a sender decides which frames to transmit, and when. It is displayed as its name in `--scheme`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scheme {
    /// Repeat every frame for ever, just often enough for a viewer who joins at any moment
    Fuzzycast = 1,
    /// Send a frame only when some viewer lacks it, and as late as possible
    Demand = 2,
    /// Broadcast the frames that are cheaper that way at the present demand; unicast the rest
    Hybrid = 3,
    /// Give each viewer a stream, and merge streams within --client-rate
    Merge = 4,
    /// Repeat segments on channels of their own, so that listeners stay within --client-rate
    Opb = 5,
    /// Never multicast; give each viewer a flow of its own, while there is room
    Unicast = 6,
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = clap::ValueEnum::to_possible_value(self).expect("no scheme is hidden");
        f.pad(value.get_name())
    }
}
