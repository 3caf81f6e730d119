//! The soak's library, which keeps changing, and every version that each name in it has had.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;

use fastrand::Rng;
use fuzzycast_tests::{TestBed, noise};

/// The two folders, which have half of the titles each. The sender sees `REMOTE` through a mount.
pub(super) const LOCAL: &str = "library";
pub(super) const REMOTE: &str = "remote";
pub(super) const BITRATE: &str = "500k";
/// Each file's size: 24 s of play. All are equal, so that memory use does not depend on which were read last.
pub(super) const SIZE: usize = 1_500_000;
const COUNT: usize = 12;

/// A version of a file, identified by the seed of its random bytes.
pub(super) type Version = u64;

pub(super) struct SoakFiles<'a> {
    bed: &'a TestBed,
    history: Mutex<FileHistory>,
}

#[derive(Default)]
struct FileHistory {
    /// The current names. Files at even indexes are in [`LOCAL`], and the others in [`REMOTE`].
    names: Vec<String>,
    /// Every version that each name has had, oldest first.
    versions: HashMap<String, Vec<Version>>,
    /// The last number that was given to a name or a version.
    serial: u64,
}

impl FileHistory {
    /// A new name. All have the same length, since `play` would also match a name that begins with another.
    fn new_name(&mut self) -> String {
        self.serial += 1;
        format!("film-{:06}", self.serial)
    }

    fn new_bytes(&mut self, name: &str) -> Vec<u8> {
        self.serial += 1;
        self.versions.entry(name.into()).or_default().push(self.serial);
        noise(SIZE, self.serial)
    }

    fn latest(&self, name: &str) -> Version {
        *self.versions[name].last().expect("a name is given with its bytes")
    }
}

impl<'a> SoakFiles<'a> {
    pub(super) fn new(bed: &'a TestBed) -> Self {
        fs::create_dir(bed.path(REMOTE)).unwrap();
        let mut history = FileHistory::default();
        for place in 0..COUNT {
            let name = history.new_name();
            fs::write(path(bed, place, &name), history.new_bytes(&name)).unwrap();
            history.names.push(name);
        }
        Self { bed, history: Mutex::new(history) }
    }

    /// Renames a file, replaces it, overwrites it in place, or removes it and adds another.
    pub(super) fn change(&self, rng: &mut Rng) {
        let mut history = self.history.lock().unwrap();
        let place = rng.usize(..COUNT);
        let name = history.names[place].clone();
        let path = |name: &str| path(self.bed, place, name);
        match rng.u8(..4) {
            0 => {
                let (new, version) = (history.new_name(), history.latest(&name));
                fs::rename(path(&name), path(&new)).unwrap();
                history.versions.insert(new.clone(), vec![version]);
                history.names[place] = new;
            }
            1 => {
                fs::write(path(".new"), history.new_bytes(&name)).unwrap();
                fs::rename(path(".new"), path(&name)).unwrap();
            }
            2 => fs::write(path(&name), history.new_bytes(&name)).unwrap(),
            _ => {
                let new = history.new_name();
                fs::remove_file(path(&name)).unwrap();
                fs::write(path(&new), history.new_bytes(&new)).unwrap();
                history.names[place] = new;
            }
        }
    }

    pub(super) fn any_name(&self, rng: &mut Rng) -> String {
        self.history.lock().unwrap().names[rng.usize(..COUNT)].clone()
    }

    /// Each current name, with its current version.
    pub(super) fn current(&self) -> Vec<(String, Version)> {
        let history = self.history.lock().unwrap();
        history.names.iter().map(|name| (name.clone(), history.latest(name))).collect()
    }

    /// The version of a name that has these bytes at this offset, if any has.
    pub(super) fn identify(&self, name: &str, offset: usize, bytes: &[u8]) -> Option<Version> {
        let versions = self.history.lock().unwrap().versions[name].clone();
        versions.into_iter().rev().find(|it| noise(SIZE, *it)[offset..].starts_with(bytes))
    }
}

fn path(bed: &TestBed, place: usize, name: &str) -> PathBuf {
    bed.path([LOCAL, REMOTE][place % 2]).join(name)
}
