//! A config file.

#![no_main]

use fuzzycast_fuzz::{in_file, sow};
use fuzzycast_sender::Config;

const SEED: &str = include_str!("../../sender/golden/sender.toml");

libfuzzer_sys::fuzz_target!(init: sow("config", [SEED]), |text: &[u8]| {
    let _ = in_file(text, |path| Config::from_args(["--config".as_ref(), path]));
});
