//! Fuzzes the sender's config file.

#![no_main]

use fuzzycast_fuzz::{with_file, write_seeds};
use fuzzycast_sender::Config;

const SEED: &str = include_str!("../../sender/golden/sender.toml");

libfuzzer_sys::fuzz_target!(init: write_seeds("config", [SEED]), |text: &[u8]| {
    let _ = with_file(text, |path| Config::from_args(["--config".as_ref(), path]));
});
