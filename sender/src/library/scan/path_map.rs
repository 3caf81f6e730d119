//! A map keyed by path, in which the entries below a folder are found without visiting the others.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Bound::{Excluded, Unbounded};
use std::path::{Path, PathBuf};

/// Keys are compared as bytes, several times as fast as by components, so a path must always be spelled the same way.
#[derive(Debug, PartialEq)]
pub(super) struct PathMap<V>(BTreeMap<Box<OsStr>, V>);

impl<V> Default for PathMap<V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<V> PathMap<V> {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, path: &Path) -> Option<&V> {
        self.0.get(path.as_os_str())
    }

    pub(super) fn get_mut(&mut self, path: &Path) -> Option<&mut V> {
        self.0.get_mut(path.as_os_str())
    }

    pub(super) fn insert(&mut self, path: &Path, value: V) {
        self.0.insert(path.as_os_str().into(), value);
    }

    /// Inserts entries until the map holds `max`, and returns whether all of them fitted.
    pub(super) fn fill(&mut self, max: usize, new: impl IntoIterator<Item = (PathBuf, V)>) -> bool {
        let mut new = new.into_iter();
        for (path, value) in new.by_ref().take(max.saturating_sub(self.len())) {
            self.insert(&path, value);
        }
        new.next().is_none()
    }

    pub(super) fn remove(&mut self, path: &Path) -> Option<V> {
        self.0.remove(path.as_os_str())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Path, &V)> {
        self.0.iter().map(|(path, value)| (Path::new(path), value))
    }

    /// The entries at `subtree` and below it, in order.
    pub(super) fn within(&self, subtree: &Path) -> impl Iterator<Item = (&Path, &V)> + use<'_, V> {
        // Joining an empty component adds a trailing separator.
        let prefix = subtree.join("").into_os_string();
        let later = self.0.range::<OsStr, _>((Excluded(&*prefix), Unbounded));
        let below = later.take_while(move |(path, _)| {
            path.as_encoded_bytes().starts_with(prefix.as_encoded_bytes())
        });
        let own = self.0.get_key_value(subtree.as_os_str());
        own.into_iter().chain(below).map(|(path, value)| (Path::new(path), value))
    }

    /// Removes the entries at `subtree` and below it.
    pub(super) fn remove_within(&mut self, subtree: &Path) {
        let paths: Vec<_> = self.within(subtree).map(|(path, _)| path.to_owned()).collect();
        for path in paths {
            self.remove(&path);
        }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn a_folder_has_its_own_entries_and_none_of_a_name_that_begins_the_same() {
        let mut map = PathMap::default();
        for path in ["x/", "x/a", "x/a b", "x/a.mp4", "x/a/b", "x/a/b/c", "x/a0", "y"] {
            map.insert(Path::new(path), path);
        }
        let within = |path| Vec::from_iter(map.within(Path::new(path)).map(|(_, it)| *it));
        assert_eq!(within("x/a"), ["x/a", "x/a/b", "x/a/b/c"]);
        assert_eq!(within("x/").len(), 7);
    }
}
