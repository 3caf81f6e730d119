//! The soak's library, which keeps changing, and all that each name in it has ever held.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;

use fastrand::Rng;
use fuzzycast_tests::{Stage, noise};

/// The two folders, which have half of the titles each.
pub(super) const LOCAL: &str = "library";
pub(super) const REMOTE: &str = "remote";
pub(super) const BITRATE: &str = "500k";
/// Each plays for 24 s. All are the same size, so that memory does not depend on which were read last.
pub(super) const SIZE: usize = 1_500_000;
const COUNT: usize = 12;

/// The seed of a file's bytes.
pub(super) type Version = u64;

pub(super) struct Files<'a> {
    stage: &'a Stage,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Those in even places are local.
    names: Vec<String>,
    /// The latest comes last.
    versions: HashMap<String, Vec<Version>>,
    /// The last number that was given to a name or a version.
    serial: u64,
}

impl State {
    /// All have one length, since `play` also takes the beginning of a name.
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

impl<'a> Files<'a> {
    pub(super) fn new(stage: &'a Stage) -> Self {
        fs::create_dir(stage.path(REMOTE)).unwrap();
        let mut state = State::default();
        for place in 0..COUNT {
            let name = state.new_name();
            fs::write(path(stage, place, &name), state.new_bytes(&name)).unwrap();
            state.names.push(name);
        }
        Self { stage, state: Mutex::new(state) }
    }

    /// Renames a file, replaces it, overwrites it in place, or removes it and adds another.
    pub(super) fn change(&self, rng: &mut Rng) {
        let (mut state, place) = (self.state.lock().unwrap(), rng.usize(..COUNT));
        let (name, path) = (state.names[place].clone(), |name: &str| path(self.stage, place, name));
        match rng.u8(..4) {
            0 => {
                let (new, version) = (state.new_name(), state.latest(&name));
                fs::rename(path(&name), path(&new)).unwrap();
                state.versions.insert(new.clone(), vec![version]);
                state.names[place] = new;
            }
            1 => {
                fs::write(path(".new"), state.new_bytes(&name)).unwrap();
                fs::rename(path(".new"), path(&name)).unwrap();
            }
            2 => fs::write(path(&name), state.new_bytes(&name)).unwrap(),
            _ => {
                let new = state.new_name();
                fs::remove_file(path(&name)).unwrap();
                fs::write(path(&new), state.new_bytes(&new)).unwrap();
                state.names[place] = new;
            }
        }
    }

    pub(super) fn any_name(&self, rng: &mut Rng) -> String {
        self.state.lock().unwrap().names[rng.usize(..COUNT)].clone()
    }

    /// Each name that is there now, and what it holds.
    pub(super) fn current(&self) -> Vec<(String, Version)> {
        let state = self.state.lock().unwrap();
        state.names.iter().map(|name| (name.clone(), state.latest(name))).collect()
    }

    /// The version of a name that has these bytes at this offset, if any has.
    pub(super) fn identify(&self, name: &str, offset: usize, bytes: &[u8]) -> Option<Version> {
        let versions = self.state.lock().unwrap().versions[name].clone();
        versions.into_iter().rev().find(|it| noise(SIZE, *it)[offset..].starts_with(bytes))
    }
}

fn path(stage: &Stage, place: usize, name: &str) -> PathBuf {
    stage.path([LOCAL, REMOTE][place % 2]).join(name)
}
