//! Where `play -o` writes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;

/// A file is written under another name, so that the final name never holds part of a title.
pub(super) struct Output {
    file: Box<dyn Write + Send>,
    /// The name that it has now, and the one that it gets when whole.
    rename: Option<(PathBuf, PathBuf)>,
}

impl Output {
    /// `-` is standard output. A pipe or a device is written to as it is.
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        if path == Path::new("-") {
            return Ok(Self { file: Box::new(io::stdout()), rename: None });
        }
        let special = path.symlink_metadata().is_ok_and(|metadata| !metadata.is_file());
        let mut partial = path.as_os_str().to_owned();
        partial.push(".part");
        let rename = (!special).then(|| (PathBuf::from(partial), path.to_owned()));
        let file = File::create(rename.as_ref().map_or(path, |(partial, _)| partial))
            .with_context(|| format!("cannot write to {}", path.display()))?;
        Ok(Self { file: Box::new(file), rename })
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.file
            .write_all(bytes)
            .and_then(|()| self.file.flush())
            .context("cannot write the title")
    }

    pub(super) fn finish(self) -> anyhow::Result<()> {
        drop(self.file);
        let Some((partial, path)) = self.rename else { return Ok(()) };
        fs::rename(&partial, &path).with_context(|| format!("cannot rename {}", partial.display()))
    }
}
