//! Tests of the real Fuzzycast binaries.
