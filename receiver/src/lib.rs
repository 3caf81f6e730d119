//! Plays titles from a Fuzzycast broadcast.

pub mod store;
