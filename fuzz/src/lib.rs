//! What the fuzz targets share.

mod air;
mod film;

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

pub use air::{Air, broadcast, plan};
use clap::Parser;
pub use film::Film;
use fuzzycast_common::keys::SigningKey;
use fuzzycast_receiver::fuzzing::Reception;
use fuzzycast_receiver::{Offer, Options};

/// Signs everything. Anyone can make a key, so a signature says nothing of what it is on.
pub static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_seed(&[7; 32]));

/// Puts well-formed inputs in a target's corpus, for the fuzzer to start from.
pub fn sow(target: &str, seeds: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in seeds.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

/// Starts receiving a title, with so little memory that frames go to disk.
pub fn receive(offer: Offer) -> Reception {
    #[derive(Parser)]
    struct Cli {
        #[command(flatten)]
        options: Options,
    }
    static CLI: LazyLock<Cli> = LazyLock::new(|| {
        let dir = std::env::temp_dir();
        let dir = dir.to_str().unwrap();
        Cli::parse_from(["fuzz", "--memory=128KiB", "--rewind=1s", "--buffer-dir", dir])
    });
    Reception::open(offer, &CLI.options).unwrap()
}

/// Has `read` find these bytes in a file.
pub fn in_file<T>(bytes: &[u8], read: impl FnOnce(&std::path::Path) -> T) -> T {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    read(file.path())
}
