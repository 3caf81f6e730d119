//! The names on offer, grouped by catalogue shard so that a change re-encodes only its own shard.

use std::collections::{BTreeMap, BTreeSet};

use fuzzycast_common::title::TitleId;
use fuzzycast_common::wire::shards::ShardNumber;

/// Maps each name to its titles: one for a film, and one for each portion of a story.
pub(super) struct OfferedNames {
    shards: Vec<BTreeMap<String, Vec<TitleId>>>,
    /// The shards whose listings may differ from those that were last announced.
    changed: BTreeSet<ShardNumber>,
}

impl Default for OfferedNames {
    fn default() -> Self {
        Self { shards: vec![BTreeMap::new(); ShardNumber::COUNT], changed: BTreeSet::new() }
    }
}

impl OfferedNames {
    /// A name's titles. Empty if the name is not on offer.
    pub(super) fn get(&self, name: &str) -> &[TitleId] {
        self.shards[ShardNumber::of(name).as_usize()].get(name).map_or(&[], Vec::as_slice)
    }

    pub(super) fn push(&mut self, name: &str, id: TitleId) {
        self.mark_changed(name)
            .entry(name.into())
            .or_insert_with(|| Vec::with_capacity(1))
            .push(id);
    }

    pub(super) fn remove(&mut self, name: &str) -> Option<Vec<TitleId>> {
        if self.get(name).is_empty() { None } else { self.mark_changed(name).remove(name) }
    }

    pub(super) fn in_shard(&self, number: ShardNumber) -> &BTreeMap<String, Vec<TitleId>> {
        &self.shards[number.as_usize()]
    }

    /// Each name's first title.
    pub(super) fn first_titles(&self) -> impl Iterator<Item = TitleId> {
        self.shards.iter().flatten().map(|(_, ids)| ids[0])
    }

    pub(super) fn mark_all_changed(&mut self) {
        self.changed.extend(ShardNumber::all());
    }

    /// The shards that have changed since the last call.
    pub(super) fn take_changed(&mut self) -> BTreeSet<ShardNumber> {
        std::mem::take(&mut self.changed)
    }

    /// Marks the shard of `name` as changed, and returns that shard's names.
    pub(super) fn mark_changed(&mut self, name: &str) -> &mut BTreeMap<String, Vec<TitleId>> {
        let number = ShardNumber::of(name);
        self.changed.insert(number);
        &mut self.shards[number.as_usize()]
    }
}
