//! The names on offer, kept by the catalogue's shards so that a change has only its own shard listed again.

use std::collections::{BTreeMap, BTreeSet};

use fuzzycast_common::title::TitleId;
use fuzzycast_common::wire::shards::ShardNumber;

/// A story's name stands for all its portions.
pub(super) struct Names {
    shards: Vec<BTreeMap<String, Vec<TitleId>>>,
    /// The shards whose listings may differ from those that were last announced.
    changed: BTreeSet<ShardNumber>,
}

impl Default for Names {
    fn default() -> Self {
        Self { shards: vec![BTreeMap::new(); ShardNumber::COUNT], changed: BTreeSet::new() }
    }
}

impl Names {
    /// A name's titles; none if it is not on offer.
    pub(super) fn get(&self, name: &str) -> &[TitleId] {
        self.shards[ShardNumber::of(name).as_usize()].get(name).map_or(&[], Vec::as_slice)
    }

    pub(super) fn push(&mut self, name: &str, id: TitleId) {
        self.change(name).entry(name.into()).or_insert_with(|| Vec::with_capacity(1)).push(id);
    }

    pub(super) fn remove(&mut self, name: &str) -> Option<Vec<TitleId>> {
        if self.get(name).is_empty() { None } else { self.change(name).remove(name) }
    }

    pub(super) fn in_shard(&self, number: ShardNumber) -> &BTreeMap<String, Vec<TitleId>> {
        &self.shards[number.as_usize()]
    }

    /// Each name's first title.
    pub(super) fn first_titles(&self) -> impl Iterator<Item = TitleId> {
        self.shards.iter().flatten().map(|(_, ids)| ids[0])
    }

    /// What is listed under this name has changed.
    pub(super) fn mark_changed(&mut self, name: &str) {
        self.change(name);
    }

    pub(super) fn mark_all_changed(&mut self) {
        self.changed.extend(ShardNumber::all());
    }

    pub(super) fn changed(&self) -> impl Iterator<Item = ShardNumber> {
        self.changed.iter().copied()
    }

    pub(super) fn forget_changes(&mut self) {
        self.changed.clear();
    }

    fn change(&mut self, name: &str) -> &mut BTreeMap<String, Vec<TitleId>> {
        let number = ShardNumber::of(name);
        self.changed.insert(number);
        &mut self.shards[number.as_usize()]
    }
}
