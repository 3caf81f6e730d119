//! The state folder: the signing key, and caches that can be rebuilt.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use fuzzycast_common::keys::SigningKey;
use fuzzycast_common::program::xdg_dir;
use tempfile::NamedTempFile;

use crate::library::Stamp;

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

    /// A number for this run that is higher than any before, even if the date is wrong.
    pub(crate) fn next_run(&self) -> anyhow::Result<u64> {
        let cache = self.cache(Format { folder: "run", magic: *b"FZRN\x01", max_bytes: 8 }, &[]);
        let last =
            cache.read().and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_be_bytes);
        let run = (wall_clock().as_micros() as u64).max(last.saturating_add(1));
        cache.write([Ok(run.to_be_bytes())]).map(|()| run)
    }

    /// The cache of this format that `subject` names.
    pub(crate) fn cache(&self, format: Format, subject: &[&[u8]]) -> Cache {
        Cache { path: self.path(format.folder, subject), format }
    }

    /// The file in that folder that `subject` names.
    pub(crate) fn path(&self, folder: &str, subject: &[&[u8]]) -> PathBuf {
        let mut hasher = blake3::Hasher::new_keyed(self.key.public().as_bytes());
        for part in subject {
            hasher.update(blake3::hash(part).as_bytes());
        }
        self.dir.join(folder).join(&hasher.finalize().to_hex()[..32])
    }
}

/// The date, as the time since 1970.
#[expect(clippy::disallowed_methods, reason = "it spans runs, and its users allow for a wrong one")]
pub(crate) fn wall_clock() -> Duration {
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

    /// Changes when the file does, and is `None` if it has gone.
    pub(crate) fn stamp(&self) -> Option<Stamp> {
        self.path.metadata().ok().map(|metadata| Stamp::of(&metadata))
    }

    /// The file at the start of its contents, and the checksum that they should have.
    fn open(&self) -> Option<(File, [u8; blake3::OUT_LEN])> {
        let (mut file, mut header) = (File::open(&self.path).ok()?, [0; Self::HEADER as usize]);
        file.read_exact(&mut header).ok().filter(|()| {
            file.metadata()
                .is_ok_and(|it| it.len().saturating_sub(Self::HEADER) <= self.format.max_bytes)
        })?;
        Some((file, header.strip_prefix(&self.format.magic)?.try_into().ok()?))
    }

    /// The contents, unless the file is missing, damaged or of another version.
    pub(crate) fn read(&self) -> Option<Vec<u8>> {
        let ((mut file, checksum), mut contents) = (self.open()?, Vec::new());
        file.read_to_end(&mut contents).ok()?;
        (blake3::hash(&contents) == checksum).then_some(contents)
    }

    /// Whether the contents are whole and begin so. They may be too large for memory.
    pub(crate) fn starts_with(&self, expected: &[u8]) -> bool {
        self.open().is_some_and(|(mut file, checksum)| {
            let mut start = vec![0; expected.len()];
            file.read_exact(&mut start).is_ok()
                && start == expected
                && blake3::Hasher::new()
                    .update(&start)
                    .update_reader(file)
                    .is_ok_and(|hasher| hasher.finalize() == checksum)
        })
    }

    /// Replaces the contents. There is no fsync: the checksum catches a file torn by a crash.
    pub(crate) fn write(
        &self,
        parts: impl IntoIterator<Item = io::Result<impl AsRef<[u8]>>>,
    ) -> anyhow::Result<()> {
        let write = |file: &mut File| {
            let mut hasher = blake3::Hasher::new();
            file.seek(io::SeekFrom::Start(Self::HEADER))?;
            for part in parts {
                let part = part?;
                hasher.update(part.as_ref());
                file.write_all(part.as_ref())?;
            }
            file.rewind()?;
            file.write_all(&[&self.format.magic[..], hasher.finalize().as_bytes()].concat())
        };
        replace(&self.path, write)
            .map(drop)
            .with_context(|| format!("cannot write {} (see --state-dir)", self.path.display()))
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
        cache.write(["con", "tents"].map(Ok)).unwrap();
        assert_eq!(cache.read().unwrap(), b"contents");
        assert!(cache.starts_with(b"con") && !cache.starts_with(b"pro"));

        let whole = fs::read(cache.path()).unwrap();
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            for damaged in [&flipped, &whole[..at]] {
                fs::write(cache.path(), damaged).unwrap();
                assert!(cache.read().is_none() && !cache.starts_with(b"con"));
            }
        }
    }
}
