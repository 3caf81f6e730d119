//! The state folder: the signing key, and caches that can be rebuilt.

mod cache;
pub(crate) mod folder;
pub(crate) mod journal;
mod open_file;
mod prune;
mod summaries;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use fuzzycast_common::keys::SigningKey;
use fuzzycast_common::program::xdg_dir;
use tempfile::NamedTempFile;

pub(crate) use cache::{CacheFile, CacheFormat};
pub(crate) use journal::Journal;
pub(crate) use open_file::{Device, FileId, OpenFile, Stamp};
pub(crate) use summaries::Summaries;

const KEY_FILE: &str = "key";
/// The first words of the key file; the number is its format version.
const KEY_PREFIX: &str = "fuzzycast-key 1 ";

/// A file in a subfolder is named by a hash of this many bytes, in hexadecimal.
pub(crate) const ENTRY_NAME_BYTES: usize = 16;

/// An open state folder.
#[derive(Clone)]
pub(crate) struct State {
    dir: PathBuf,
    key: SigningKey,
}

impl State {
    /// The path of every file and subfolder that a sender keeps in the state folder `dir`.
    pub(crate) fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> {
        [KEY_FILE].into_iter().chain(folder::ALL).map(|name| dir.join(name))
    }

    /// Where the folder is: at `dir`, or else in the user's home.
    pub(crate) fn locate(dir: Option<&Path>) -> Option<PathBuf> {
        dir.map(Path::to_owned).or_else(|| xdg_dir("XDG_STATE_HOME", ".local/state"))
    }

    /// Opens the folder, making it and its key the first time.
    pub(crate) fn open(dir: Option<&Path>) -> anyhow::Result<Self> {
        let dir = Self::locate(dir)
            .context("there is no home folder for the key and the indexes; give --state-dir")?;
        fs::create_dir_all(&dir).with_context(|| {
            format!("cannot make the state folder {} (see --state-dir)", dir.display())
        })?;
        let path = dir.join(KEY_FILE);
        let key = load_key(&dir, &path)
            .with_context(|| format!("cannot use the signing key {}", path.display()))?;
        Ok(Self { dir, key })
    }

    pub(crate) fn key(&self) -> &SigningKey {
        &self.key
    }

    /// A number for this run that is higher than any before, even if the date is wrong. If it cannot be saved, the next
    /// run's number comes from the date alone.
    pub(crate) fn next_run(&self) -> u64 {
        let format = CacheFormat { folder: folder::RUN, magic: *b"FZRN\x01", max_bytes: 8 };
        let cache = self.cache(format, &[]);
        let saved = cache.read().and_then(|(_, bytes)| bytes.try_into().ok());
        let last = saved.map_or(0, u64::from_be_bytes);
        let run = (wall_clock().as_micros() as u64).max(last.saturating_add(1));
        if let Err(error) = cache.write([Ok(run.to_be_bytes())]) {
            log::warn!("{error:#}");
        }
        run
    }

    /// The cache file of this format for `subject`; see [`Self::path`].
    pub(crate) fn cache(&self, format: CacheFormat, subject: &[&[u8]]) -> CacheFile {
        CacheFile { path: self.path(format.folder, subject), format }
    }

    /// The path in the subfolder `folder` whose name is a hash of the sender's public key and the parts of `subject`.
    pub(crate) fn path(&self, folder: &str, subject: &[&[u8]]) -> PathBuf {
        let mut hasher = blake3::Hasher::new_keyed(self.key.public().as_bytes());
        for part in subject {
            hasher.update(blake3::hash(part).as_bytes());
        }
        self.entry(folder, &hasher.finalize().as_bytes()[..ENTRY_NAME_BYTES])
    }

    /// The path in the subfolder `folder` whose name is `name` in hexadecimal.
    pub(crate) fn entry(&self, folder: &str, name: &[u8]) -> PathBuf {
        debug_assert!(cfg!(test) || folder::ALL.contains(&folder), "a scan would offer {folder}");
        self.dir.join(folder).join(hex::encode(name))
    }

    /// Whether the subfolder `folder` is missing or empty, as before a first start.
    pub(crate) fn is_empty(&self, folder: &str) -> bool {
        match self.dir.join(folder).read_dir() {
            Ok(mut entries) => entries.next().is_none(),
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        }
    }
}

/// Whether a file whose first bytes are `start` is a signing key or a secret, as in a backup or another sender's state.
pub(crate) fn is_key_or_secret(start: &[u8]) -> bool {
    let start = start.trim_ascii();
    start.starts_with(b"fuzzycast-key ") || start.starts_with(b"fuzzycast-secret ")
}

/// The date, as the time since 1970.
#[expect(clippy::disallowed_methods, reason = "it spans runs, and its users allow for a wrong one")]
fn wall_clock() -> Duration {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

/// Replaces a file atomically with what `write` writes, and returns it open at its end.
pub(crate) fn replace(
    path: &Path,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<File> {
    let dir = path.parent().expect("it is inside the state folder");
    fs::create_dir_all(dir)?;
    let mut file = NamedTempFile::new_in(dir)?;
    write(file.as_file_mut())?;
    Ok(file.persist(path)?)
}

/// Reads the key at `path`, which is in `dir`, after generating one if there is none.
fn load_key(dir: &Path, path: &Path) -> anyhow::Result<SigningKey> {
    if !path.try_exists()? {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|error| anyhow!("no random numbers: {error}"))?;
        // A temporary file is private to its owner from the start.
        let mut file = NamedTempFile::new_in(dir)?;
        writeln!(file, "{KEY_PREFIX}{}", hex::encode(seed))?;
        file.as_file().sync_all()?;
        // If another sender has just made the key, both use that one.
        if let Err(failure) = file.persist_noclobber(path)
            && failure.error.kind() != io::ErrorKind::AlreadyExists
        {
            return Err(failure.error.into());
        }
    }
    let mut text = Vec::new();
    let mut seed = [0; 32];
    File::open(path)?.take(1024).read_to_end(&mut text)?;
    let digits = text.trim_ascii().strip_prefix(KEY_PREFIX.as_bytes());
    digits.and_then(|digits| hex::decode_to_slice(digits, &mut seed).ok()).context(
        "it is damaged or from a later release; restore it, or delete it to become a new sender",
    )?;
    Ok(SigningKey::from_seed(&seed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_is_kept_and_never_replaced() {
        let dir = tempfile::tempdir().unwrap();
        let open = || State::open(Some(dir.path())).map(|state| state.key().public());
        assert_eq!(open().unwrap(), open().unwrap());

        let path = dir.path().join("key");
        #[cfg(unix)]
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o077, 0);
        fs::write(&path, "half a key").unwrap();
        assert!(format!("{:#}", open().unwrap_err()).contains("damaged"));
        assert_eq!(fs::read(&path).unwrap(), b"half a key");
    }
}
