//! The file that keeps each name's [summary](crate::lineup::summary) for the next start.

use std::collections::HashMap;
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use fuzzycast_common::wire::{Fields, put_counted};

use super::{CacheFile, CacheFormat, State, folder};

/// The encoded summary of each title, by name. It is only a cache: a title that is not here has its index read.
pub(crate) struct Summaries {
    pub(crate) cache: CacheFile,
    by_name: HashMap<String, Bytes>,
    has_changed: bool,
    writer: Option<JoinHandle<()>>,
}

impl Summaries {
    /// A name and its summary take under 2 kB, and usually 300 bytes.
    const FORMAT: CacheFormat =
        CacheFormat { folder: folder::SUMMARIES, magic: *b"FZSM\x01", max_bytes: 1 << 30 };

    /// Loads what the last sender on this UDP port saved. Senders on other ports may share the folder.
    pub(crate) fn load(state: &State, port: u16) -> Self {
        let cache = state.cache(Self::FORMAT, &[&port.to_be_bytes()]);
        let by_name = cache.read().map(|(_, contents)| parse(&contents)).unwrap_or_default();
        Self { cache, by_name, has_changed: false, writer: None }
    }

    pub(crate) fn get(&self, name: &str) -> Option<Bytes> {
        self.by_name.get(name).cloned()
    }

    /// Sets the summary of the title `name`, or removes it if `summary` is `None`.
    pub(crate) fn set(&mut self, name: &str, summary: Option<Bytes>) {
        self.has_changed |= self.by_name.get(name) != summary.as_ref();
        match summary {
            Some(summary) => self.by_name.insert(name.into(), summary),
            None => self.by_name.remove(name),
        };
    }

    pub(crate) fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        let count = self.by_name.len();
        self.by_name.retain(|name, _| keep(name));
        self.has_changed |= self.by_name.len() < count;
    }

    /// Starts a thread that writes the file, unless nothing has changed or the last such thread is still running.
    pub(crate) fn save(&mut self) {
        if !self.has_changed || self.writer.as_ref().is_some_and(|it| !it.is_finished()) {
            return;
        }
        let mut contents = Vec::new();
        for field in self.by_name.iter().flat_map(|(name, summary)| [name.as_bytes(), summary]) {
            put_counted(&mut contents, field);
        }
        let cache = self.cache.clone();
        // A failure is only logged for debugging, since a full disk is reported when an index cannot be written.
        let write = move || cache.write([Ok(contents)]).unwrap_or_else(|it| log::debug!("{it:#}"));
        self.writer = thread::Builder::new().name("summaries".into()).spawn(write).ok();
        self.has_changed = self.writer.is_none();
    }
}

/// Parses the file's contents: each name and then its summary, both with a two-byte length before them.
fn parse(contents: &[u8]) -> HashMap<String, Bytes> {
    let mut fields = Fields::new(contents);
    let next =
        || Some((fields.text().ok()?.into(), Bytes::copy_from_slice(fields.counted().ok()?)));
    std::iter::from_fn(next).collect()
}
