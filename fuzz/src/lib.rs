//! Helpers that the fuzz targets share: seeding a corpus, a sample title, and a sender and a receiver without sockets.

mod sample_title;
mod virtual_sender;

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use clap::{Args, FromArgMatches};
use fuzzycast_common::keys::SigningKey;
use fuzzycast_receiver::fuzzing::Reception;
use fuzzycast_receiver::{Offer, Options};
pub use sample_title::{SampleTitle, TITLE};
pub use virtual_sender::{VirtualSender, plan, transmit};

/// The key that signs all input. Anyone can make a key, so a valid signature does not imply valid contents.
pub static KEY: LazyLock<SigningKey> = LazyLock::new(fuzzycast_common::wire::fixtures::key);

/// Puts well-formed inputs in a target's corpus, for the fuzzer to start from.
pub fn write_seeds(target: &str, seeds: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in seeds.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

/// Starts receiving a title, with so little memory that frames go to disk.
pub fn receive(offer: Offer) -> Reception {
    static OPTIONS: LazyLock<Options> = LazyLock::new(|| {
        let dir = format!("--buffer-dir={}", std::env::temp_dir().display());
        let command = Options::augment_args(clap::Command::new("fuzz"));
        let matches = command.get_matches_from(["fuzz", "--memory=128KiB", "--rewind=1s", &dir]);
        Options::from_arg_matches(&matches).unwrap()
    });
    Reception::open(offer, &OPTIONS).unwrap()
}

/// Writes `bytes` to a temporary file, and calls `read` with its path.
pub fn with_file<T>(bytes: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    read(file.path())
}
