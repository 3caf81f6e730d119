//! Deletes what the state folder holds for files that have left the library.
//!
//! A mount may be away for days, and senders may share the folder. So an entry is deleted only after it has been
//! unused for a long time, and each sender removes the entries that it uses from the list of unused ones.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use super::{CacheFormat, ENTRY_NAME_BYTES, State, folder, wall_clock};

/// How long an entry must have been unused before it is deleted.
const KEEP: Duration = Duration::from_secs(30 * 24 * 3600);
/// A JSON map from each unused entry to the Unix time, in seconds, at which it was first found unused.
const UNUSED: CacheFormat =
    CacheFormat { folder: folder::UNUSED, magic: *b"FZUN\x01", max_bytes: 64 << 20 };

impl State {
    /// Deletes the entries that have long been absent from `used`, the paths that titles need. Returns their number.
    pub(crate) fn prune(&self, used: &HashSet<PathBuf>) -> anyhow::Result<usize> {
        self.prune_at(wall_clock(), used)
    }

    fn prune_at(&self, now: Duration, used: &HashSet<PathBuf>) -> anyhow::Result<usize> {
        let cache = self.cache(UNUSED, &[]);
        let known = cache.read().and_then(|(_, json)| serde_json::from_slice(&json).ok());
        let known: BTreeMap<String, u64> = known.unwrap_or_default();
        let mut unused = BTreeMap::new();
        let mut deleted = 0;
        for folder in folder::PRUNED {
            for entry in self.dir.join(folder).read_dir().into_iter().flatten().flatten() {
                let name = entry.file_name().to_string_lossy().into_owned();
                if !is_ours(&name) || used.contains(&entry.path()) {
                    continue;
                }
                let name = format!("{folder}/{name}");
                let since = now.as_secs().min(known.get(&name).copied().unwrap_or(u64::MAX));
                let has_expired = Duration::from_secs(since) + KEEP <= now;
                if has_expired && fs::remove_file(entry.path()).is_ok() {
                    deleted += 1;
                } else {
                    unused.insert(name, since);
                }
            }
        }
        if unused != known {
            cache.write([Ok(serde_json::to_vec(&unused)?)])?;
        }
        Ok(deleted)
    }
}

/// Whether a sender gave a file this name: as an entry, or as a temporary file that a crash left behind.
fn is_ours(name: &str) -> bool {
    name.starts_with(".tmp") || hex::decode_to_slice(name, &mut [0; ENTRY_NAME_BYTES]).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_goes_after_thirty_days_in_a_row_without_use_and_other_files_never() {
        let dir = tempfile::tempdir().unwrap();
        let state = State::open(Some(dir.path())).unwrap();
        let [kept, gone, back] = [b"k", b"g", b"b"].map(|it| state.path("index", &[it]));
        let note = dir.path().join("index/note");
        fs::create_dir(dir.path().join("index")).unwrap();
        let all = [&kept, &gone, &back, &note];
        for path in all {
            fs::write(path, b"x").unwrap();
        }
        let prune = |day: u64, used: &[&PathBuf]| {
            let used = used.iter().copied().cloned().collect();
            state.prune_at(Duration::from_secs(day * 24 * 3600), &used).unwrap()
        };
        assert_eq!([prune(100, &[&kept]), prune(129, &[&kept, &back])], [0, 0]);
        assert_eq!(prune(130, &[&kept]), 1);
        assert_eq!(all.map(|path| path.exists()), [true, false, true, true]);
    }
}
