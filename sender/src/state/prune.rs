//! Deletes what the state folder holds for files that have left the library.
//!
//! A mount may be away for days, and senders may share the folder. So an entry goes only after it has been
//! unused for a long time, and each sender strikes its own entries off the list of unused ones.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use super::{Format, State, wall_clock};

const KEEP: Duration = Duration::from_secs(30 * 24 * 3600);
const FOLDERS: [&str; 5] = ["index", "parity", "calendar", "subtitles", "summaries"];
/// JSON: for each unused entry, the second since 1970 at which it was first found so.
const UNUSED: Format = Format { folder: "unused", magic: *b"FZUN\x01", max_bytes: 64 << 20 };

impl State {
    /// `used` has the path of each entry that a title needs. Returns how many were deleted.
    pub(crate) fn prune(&self, used: &HashSet<PathBuf>) -> anyhow::Result<usize> {
        self.prune_at(wall_clock(), used)
    }

    fn prune_at(&self, now: Duration, used: &HashSet<PathBuf>) -> anyhow::Result<usize> {
        let cache = self.cache(UNUSED, &[]);
        let known = cache.read().and_then(|(_, json)| serde_json::from_slice(&json).ok());
        let known: BTreeMap<String, u64> = known.unwrap_or_default();
        let (mut unused, mut deleted) = (BTreeMap::new(), 0);
        for folder in FOLDERS {
            for entry in self.dir.join(folder).read_dir().into_iter().flatten().flatten() {
                let name = entry.file_name().to_string_lossy().into_owned();
                if !is_ours(&name) || used.contains(&entry.path()) {
                    continue;
                }
                let name = format!("{folder}/{name}");
                let since =
                    known.get(&name).map_or(now.as_secs(), |since| now.as_secs().min(*since));
                if Duration::from_secs(since) + KEEP <= now && fs::remove_file(entry.path()).is_ok()
                {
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

/// Whether a sender gave a file this name: as an entry, or as one that a crash left half written.
fn is_ours(name: &str) -> bool {
    name.starts_with(".tmp") || (name.len() == 32 && name.bytes().all(|it| it.is_ascii_hexdigit()))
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
        all.iter().for_each(|path| fs::write(path, b"x").unwrap());
        let prune = |day: u64, used: &[&PathBuf]| {
            let used = used.iter().copied().cloned().collect();
            state.prune_at(Duration::from_secs(day * 24 * 3600), &used).unwrap()
        };
        assert_eq!([prune(100, &[&kept]), prune(129, &[&kept, &back])], [0, 0]);
        assert_eq!(prune(130, &[&kept]), 1);
        assert_eq!(all.map(|path| path.exists()), [true, false, true, true]);
    }
}
