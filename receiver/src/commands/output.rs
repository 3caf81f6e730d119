//! Where `play -o` and `fetch` write: a stream, or a file whose download can be resumed.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

/// Bytes between saves of the bookmark, unless 1/256 of the file so far is more. An interruption loses that much.
const BOOKMARK_BYTES: u64 = 256 << 10;

pub(super) enum Output {
    /// Standard output, a pipe or a device.
    Stream(Box<dyn Write + Send>),
    File(Box<Download>),
}

impl Output {
    /// `-` is standard output. `title` is the title's entity tag: a partial download resumes only under the same tag.
    pub(super) fn open(path: &Path, title: &str) -> anyhow::Result<Self> {
        let open = || match path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::InvalidFilename => Err(error),
            _ if path == Path::new("-") => Ok(Self::Stream(Box::new(io::stdout()))),
            Ok(metadata) if !metadata.is_file() || path.is_symlink() => {
                Ok(Self::Stream(Box::new(File::create(path)?)))
            }
            _ => Download::open(path, title).map(|download| Self::File(Box::new(download))),
        };
        open().with_context(|| format!("cannot write to {}", path.display()))
    }

    /// Like [`Self::open`], but if `path` is a symlink to a file, that file too is replaced only once the new one is
    /// whole. [`Self::open`] writes straight through a symlink, since it may be `/dev/stdout`.
    pub(super) fn replace(path: &Path, title: &str) -> anyhow::Result<Self> {
        if path.is_symlink() && path.is_file() {
            let target = path.canonicalize();
            Self::open(&target.with_context(|| format!("cannot follow {}", path.display()))?, title)
        } else {
            Self::open(path, title)
        }
    }

    /// How many bytes of the title an earlier download has left.
    pub(super) fn resumes_at(&self) -> u64 {
        if let Self::File(download) = self { download.bookmark.bytes } else { 0 }
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        match self {
            Self::Stream(stream) => {
                let written = stream.write_all(bytes).and_then(|()| stream.flush());
                written.context("cannot write the title")
            }
            Self::File(download) => download
                .write(bytes)
                .with_context(|| format!("cannot write to {}", download.path.display())),
        }
    }

    pub(super) fn finish(self) -> anyhow::Result<()> {
        let Self::File(download) = self else { return Ok(()) };
        let path = download.path.clone();
        download.finish().with_context(|| format!("cannot finish {}", path.display()))
    }
}

/// `FILE.part.json`: the length and hash of what `FILE.part` holds. A crash may leave garbage, so the hash is checked.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Bookmark {
    version: u32,
    title: String,
    bytes: u64,
    blake3: String,
}

/// A file in progress. It is written as `FILE.part`, so that the final name never holds part of a title.
pub(super) struct Download {
    path: PathBuf,
    file: File,
    hasher: blake3::Hasher,
    bookmark: Bookmark,
}

/// The path of one of a download's working files: `path` and `suffix`. If the file system allows no name that
/// long, the name is cut to 24 characters and followed by a hash of it.
fn working_file(path: &Path, suffix: &str) -> PathBuf {
    let append = |suffix| {
        let mut name = path.as_os_str().to_owned();
        name.push(suffix);
        PathBuf::from(name)
    };
    let longest = append(Download::BOOKMARK).symlink_metadata();
    let is_too_long = longest.is_err_and(|error| error.kind() == io::ErrorKind::InvalidFilename);
    match path.file_name() {
        Some(name) if is_too_long => {
            let beginning: String = name.to_string_lossy().chars().take(24).collect();
            let hash = blake3::hash(name.as_encoded_bytes()).to_hex();
            path.with_file_name(format!("{beginning}-{}{suffix}", &hash[..16]))
        }
        _ => append(suffix),
    }
}

impl Download {
    const PART: &str = ".part";
    const BOOKMARK: &str = ".part.json";

    fn open(path: &Path, title: &str) -> io::Result<Self> {
        let part = working_file(path, Self::PART);
        let file = File::options().read(true).append(true).create(true).open(part)?;
        // Any other error is ignored, since some file systems have no locks.
        if let Err(fs::TryLockError::WouldBlock) = file.try_lock() {
            return Err(io::Error::other("another receiver is writing to it"));
        }
        let fresh = Bookmark { version: 1, title: title.to_string(), ..Bookmark::default() };
        let resume = || {
            let json = File::open(working_file(path, Self::BOOKMARK)).ok()?;
            let old: Bookmark = serde_json::from_reader(json.take(4096)).ok()?;
            let mut hasher = blake3::Hasher::new();
            let same = (old.version, &old.title) == (fresh.version, &fresh.title)
                && hasher.update_reader((&file).take(old.bytes)).ok()?.count() == old.bytes
                && hasher.finalize().to_hex().as_str() == old.blake3;
            same.then_some((old, hasher))
        };
        let (bookmark, hasher) = resume().unwrap_or((fresh, blake3::Hasher::new()));
        file.set_len(bookmark.bytes)?;
        Ok(Self { path: path.to_owned(), file, hasher, bookmark })
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        // The bookmark is saved before the write, so it never covers the whole title and a resume has bytes to read.
        let interval = BOOKMARK_BYTES.max(self.bookmark.bytes / 256);
        if self.hasher.count() >= self.bookmark.bytes + interval {
            self.bookmark.bytes = self.hasher.count();
            self.bookmark.blake3 = self.hasher.finalize().to_hex().to_string();
            let new = working_file(&self.path, ".part.new");
            fs::write(&new, serde_json::to_vec(&self.bookmark)?)?;
            fs::rename(new, working_file(&self.path, Self::BOOKMARK))?;
        }
        self.hasher.update(bytes);
        self.file.write_all(bytes)
    }

    fn finish(self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(working_file(&self.path, Self::PART), &self.path)?;
        match fs::remove_file(working_file(&self.path, Self::BOOKMARK)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The golden files are as the first release left them, and never change.
    #[test]
    fn a_download_of_the_first_release_resumes() {
        let dir = tempfile::tempdir().unwrap();
        let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("golden");
        for name in ["film.part", "film.part.json"] {
            fs::copy(golden.join(name), dir.path().join(name)).unwrap();
        }
        let path = dir.path().join("film");
        let mut output = Output::open(&path, "00112233445566778899aabbccddeeff").unwrap();
        output.write(b" So is the rest.").and_then(|()| output.finish()).unwrap();
        assert_eq!(fs::read(path).unwrap(), b"The first part is good. So is the rest.");
    }

    #[test]
    fn the_longest_names_that_the_disk_allows_are_saved_and_resume_apart() {
        let dir = tempfile::tempdir().unwrap();
        let paths = ["1", "2"].map(|end| dir.path().join("講".repeat(84) + end));
        for path in &paths {
            let mut output = Output::open(path, "title").unwrap();
            assert_eq!(output.resumes_at(), 0);
            (0..2).for_each(|_| output.write(&[7; 300_000]).unwrap());
        }
        for path in &paths {
            Output::open(path, "title").and_then(Output::finish).unwrap();
            assert_eq!(fs::read(path).unwrap(), [7; 300_000]);
        }
        assert_eq!(dir.path().read_dir().unwrap().count(), 2);
        assert!(Output::open(&dir.path().join("x".repeat(5000)), "title").is_err());
    }

    #[test]
    fn only_the_same_title_with_undamaged_bytes_resumes() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("film");
        let interrupt = |title: u8| {
            let mut output = Output::open(&path, &format!("title {title}")).unwrap();
            let resumed = output.resumes_at();
            (0..4).for_each(|_| output.write(&[7; 100_000]).unwrap());
            resumed
        };
        assert_eq!([1, 1, 2, 2].map(interrupt), [0, 300_000, 0, 300_000]);
        let mut part = File::options().write(true).open(working_file(&path, ".part")).unwrap();
        part.write_all(b"rot").unwrap();
        assert_eq!(interrupt(2), 0);
        assert!(!path.exists());
    }

    #[cfg(unix)]
    #[test]
    fn a_file_behind_a_symlink_is_replaced_only_once_the_new_one_is_whole() {
        let dir = tempfile::tempdir().unwrap();
        let (link, target) = (dir.path().join("link"), dir.path().join("target"));
        fs::write(&target, "old").unwrap();
        std::os::unix::fs::symlink("target", &link).unwrap();
        let mut output = Output::replace(&link, "title").unwrap();
        output.write(b"new").unwrap();
        assert_eq!(fs::read(&link).unwrap(), b"old");
        output.finish().unwrap();
        assert_eq!(fs::read(&target).unwrap(), b"new");
        assert!(link.is_symlink());
    }
}
