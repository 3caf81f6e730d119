//! Files in the state folder that carry a checksum, and are rebuilt if they are damaged.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::path::PathBuf;

use anyhow::Context;

use super::{OpenFile, replace};

/// A kind of cache file, such as an index.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CacheFormat {
    /// The subfolder of the state folder that holds files of this kind.
    pub(crate) folder: &'static str,
    /// Starts the file. Its last byte is the format version.
    pub(crate) magic: [u8; 5],
    /// A file with longer contents is taken to be damaged.
    pub(crate) max_bytes: u64,
}

impl CacheFormat {
    /// The checksum in the file's header. `None` if the magic number is wrong, or the file is too short or too long.
    fn checksum(self, file: &OpenFile) -> Option<[u8; blake3::OUT_LEN]> {
        if file.size().checked_sub(CacheFile::HEADER)? > self.max_bytes {
            return None;
        }
        let mut header = [0; CacheFile::HEADER as usize];
        file.read_at(&mut header, 0).ok()?;
        header.strip_prefix(&self.magic)?.try_into().ok()
    }

    /// The contents of a cache that is open, unless they are damaged.
    pub(crate) fn read(self, file: &OpenFile) -> Option<Vec<u8>> {
        let checksum = self.checksum(file)?;
        let mut contents = vec![0; (file.size() - CacheFile::HEADER).try_into().ok()?];
        file.read_at(&mut contents, CacheFile::HEADER).ok()?;
        (blake3::hash(&contents) == checksum).then_some(contents)
    }
}

/// A file that is replaced atomically and ignored if damaged: magic, checksum, contents.
#[derive(Clone, Debug)]
pub(crate) struct CacheFile {
    pub(crate) path: PathBuf,
    pub(crate) format: CacheFormat,
}

impl CacheFile {
    /// Where the contents start in the file.
    pub(crate) const HEADER: u64 = 5 + blake3::OUT_LEN as u64;

    /// The file and its contents, unless it is missing, damaged or of another version.
    pub(crate) fn read(&self) -> Option<(OpenFile, Vec<u8>)> {
        let file = OpenFile::open(&self.path).ok()?;
        self.format.read(&file).map(|contents| (file, contents))
    }

    /// The open file, if its contents are undamaged and begin with `expected`. They need not fit in memory.
    pub(crate) fn starting_with(&self, expected: &[u8]) -> Option<OpenFile> {
        const STEP: u64 = 1 << 20;
        let file = OpenFile::open(&self.path).ok()?;
        let checksum = self.format.checksum(&file)?;
        let mut part = vec![0; expected.len()];
        file.read_at(&mut part, Self::HEADER).ok()?;
        if part != expected {
            return None;
        }
        let mut hasher = blake3::Hasher::new();
        for start in (Self::HEADER..file.size()).step_by(STEP as usize) {
            part.resize((file.size() - start).min(STEP) as usize, 0);
            file.read_at(&mut part, start).ok()?;
            hasher.update(&part);
        }
        (hasher.finalize() == checksum).then_some(file)
    }

    /// Replaces the contents with `parts`, joined. There is no fsync: the checksum catches a file torn by a crash.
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
        let failure = || format!("cannot write {} (see --state-dir)", self.path.display());
        replace(&self.path, write).map(drop).with_context(failure)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::state::State;

    const FORMAT: CacheFormat = CacheFormat { folder: "test", magic: *b"TEST\x01", max_bytes: 100 };

    #[test]
    fn a_cache_with_any_damage_reads_as_missing() {
        let dir = tempfile::tempdir().unwrap();
        let cache = State::open(Some(dir.path())).unwrap().cache(FORMAT, &[b"subject"]);
        assert!(cache.read().is_none());
        cache.write(["con", "tents"].map(Ok)).unwrap();
        assert_eq!(cache.read().unwrap().1, b"contents");
        assert!(cache.starting_with(b"con").is_some() && cache.starting_with(b"pro").is_none());

        let whole = fs::read(&cache.path).unwrap();
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            for damaged in [&flipped, &whole[..at]] {
                fs::write(&cache.path, damaged).unwrap();
                assert!(cache.read().is_none() && cache.starting_with(b"con").is_none());
            }
        }
    }
}
