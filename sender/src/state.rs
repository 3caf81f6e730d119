//! The state folder: the signing key, and caches that can be rebuilt.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use fuzzycast_common::keys::SigningKey;
use fuzzycast_common::program::xdg_dir;
use tempfile::NamedTempFile;

/// The first words of the key file; the number is its format version.
const KEY_PREFIX: &str = "fuzzycast-key 1 ";

/// An open state folder.
#[derive(Clone)]
pub(crate) struct State {
    dir: PathBuf,
    key: SigningKey,
}

impl State {
    /// Opens the folder, making it and its key the first time.
    pub(crate) fn open(dir: Option<&Path>) -> anyhow::Result<Self> {
        let dir = dir.map(Path::to_owned).or_else(|| xdg_dir("XDG_STATE_HOME", ".local/state"));
        let dir =
            dir.context("there is no home folder for the key and the indexes; give --state-dir")?;
        fs::create_dir_all(&dir).with_context(|| {
            format!("cannot make the state folder {} (see --state-dir)", dir.display())
        })?;
        let path = dir.join("key");
        let key = load_key(&dir, &path)
            .with_context(|| format!("cannot use the signing key {}", path.display()))?;
        Ok(Self { dir, key })
    }

    pub(crate) fn key(&self) -> &SigningKey {
        &self.key
    }

    /// The cache of this format that `subject` names.
    pub(crate) fn cache(&self, format: Format, subject: &[&[u8]]) -> Cache {
        let mut hasher = blake3::Hasher::new_keyed(self.key.public().as_bytes());
        for part in subject {
            hasher.update(blake3::hash(part).as_bytes());
        }
        let name = &hasher.finalize().to_hex()[..32];
        Cache { path: self.dir.join(format.folder).join(name), format }
    }
}

fn load_key(dir: &Path, path: &Path) -> anyhow::Result<SigningKey> {
    if !path.try_exists()? {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|error| anyhow!("no random numbers: {error}"))?;
        // A temporary file is private to its owner from the start.
        let mut file = NamedTempFile::new_in(dir)?;
        writeln!(file, "{KEY_PREFIX}{}", hex::encode(seed))?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(path) {
            Err(failure) if failure.error.kind() != io::ErrorKind::AlreadyExists => {
                Err(failure.error)?
            }
            _ => {}
        }
    }
    let (mut text, mut seed) = (Vec::new(), [0; 32]);
    File::open(path)?.take(1024).read_to_end(&mut text)?;
    let digits = text.trim_ascii().strip_prefix(KEY_PREFIX.as_bytes());
    digits.and_then(|digits| hex::decode_to_slice(digits, &mut seed).ok()).context(
        "it is damaged or from a later release; restore it, or delete it to become a new sender",
    )?;
    Ok(SigningKey::from_seed(&seed))
}

/// A kind of cache.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Format {
    pub(crate) folder: &'static str,
    /// Starts the file. Its last byte is the format version.
    pub(crate) magic: [u8; 5],
    /// A longer file is taken to be damaged.
    pub(crate) max_bytes: u64,
}

/// A file that is replaced atomically and ignored if damaged: magic, checksum, contents.
#[derive(Clone, Debug)]
pub(crate) struct Cache {
    path: PathBuf,
    format: Format,
}

impl Cache {
    /// Where the contents start in the file.
    pub(crate) const HEADER: u64 = 5 + blake3::OUT_LEN as u64;

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// The contents, unless the file is missing, damaged or of another version.
    pub(crate) fn read(&self) -> Option<Vec<u8>> {
        let mut file = File::open(&self.path).ok()?;
        let len = file.metadata().ok()?.len().checked_sub(Self::HEADER)?;
        let mut header = [0; Self::HEADER as usize];
        file.read_exact(&mut header).ok()?;
        let checksum =
            header.strip_prefix(&self.format.magic).filter(|_| len <= self.format.max_bytes)?;
        let mut contents = vec![0; len as usize];
        file.read_exact(&mut contents).ok()?;
        (blake3::hash(&contents) == *checksum).then_some(contents)
    }

    /// Replaces the contents. There is no fsync: the checksum catches a file torn by a crash.
    pub(crate) fn write(&self, parts: &[&[u8]]) -> anyhow::Result<()> {
        let dir = self.path.parent().expect("a cache is inside the state folder");
        let write = || -> io::Result<()> {
            fs::create_dir_all(dir)?;
            let mut hasher = blake3::Hasher::new();
            parts.iter().for_each(|part| _ = hasher.update(part));
            let mut file = NamedTempFile::new_in(dir)?;
            file.write_all(&self.format.magic)?;
            file.write_all(hasher.finalize().as_bytes())?;
            parts.iter().try_for_each(|part| file.write_all(part))?;
            file.persist(&self.path).map(drop).map_err(|failure| failure.error)
        };
        write().with_context(|| format!("cannot write to {} (see --state-dir)", dir.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT: Format = Format { folder: "test", magic: *b"TEST\x01", max_bytes: 100 };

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

    #[test]
    fn a_cache_with_any_damage_reads_as_missing() {
        let dir = tempfile::tempdir().unwrap();
        let cache = State::open(Some(dir.path())).unwrap().cache(FORMAT, &[b"subject"]);
        assert_eq!(cache.read(), None);
        cache.write(&[b"con", b"tents"]).unwrap();
        assert_eq!(cache.read().unwrap(), b"contents");

        let whole = fs::read(cache.path()).unwrap();
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            for damaged in [&flipped, &whole[..at]] {
                fs::write(cache.path(), damaged).unwrap();
                assert_eq!(cache.read(), None);
            }
        }
    }
}
