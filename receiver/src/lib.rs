//! Plays titles from a Fuzzycast broadcast.
