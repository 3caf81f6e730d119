//! `fuzzycast keygen`: writes a new shared secret, which on Unix only its owner can read.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use fuzzycast_common::encryption::Encryption;

/// Makes a secret for a sender and the viewers who may watch it
#[derive(Debug, clap::Args)]
pub(crate) struct KeygenArgs {
    /// The file to make; it must not exist
    #[arg(long, value_name = "FILE")]
    secret: PathBuf,
}

impl KeygenArgs {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let mut random = [0; 32];
        getrandom::fill(&mut random).map_err(|error| anyhow!("no random numbers: {error}"))?;
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let write = |mut file: File| {
            file.write_all(Encryption::file_text(random).as_bytes()).and_then(|()| file.sync_all())
        };
        let path = self.secret.display();
        let file = options.write(true).create_new(true).open(&self.secret);
        file.and_then(write).with_context(|| format!("cannot make {path}"))?;
        log::info!("give --secret {path} to the sender, and a copy to each viewer");
        Ok(())
    }
}
