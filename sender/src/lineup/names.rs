//! The names on offer, grouped by catalogue shard so that a change re-encodes only its own shard.

use std::collections::{BTreeMap, BTreeSet};

use fuzzycast_common::title::TitleId;
use fuzzycast_common::wire::shards::ShardNumber;

/// Maps each name to its titles: one for a film, and one for each portion of a story.
#[derive(Default)]
pub(super) struct OfferedNames {
    shards: BTreeMap<ShardNumber, BTreeMap<String, Vec<TitleId>>>,
    /// The shards whose listings may differ from those that were last announced.
    pub(super) changed: BTreeSet<ShardNumber>,
}

impl OfferedNames {
    /// A name's titles. Empty if the name is not on offer.
    pub(super) fn get(&self, name: &str) -> &[TitleId] {
        let shard = self.shards.get(&ShardNumber::of(name));
        shard.and_then(|shard| shard.get(name)).map_or(&[], Vec::as_slice)
    }

    pub(super) fn push(&mut self, name: &str, id: TitleId) {
        let shard = self.mark_changed(name);
        shard.entry(name.into()).or_insert_with(|| Vec::with_capacity(1)).push(id);
    }

    pub(super) fn remove(&mut self, name: &str) -> Option<Vec<TitleId>> {
        if self.get(name).is_empty() { None } else { self.mark_changed(name).remove(name) }
    }

    /// Each title in a shard, with its name.
    pub(super) fn in_shard(&self, shard: ShardNumber) -> impl Iterator<Item = (&String, &TitleId)> {
        let names = self.shards.get(&shard).into_iter().flatten();
        names.flat_map(|(name, ids)| ids.iter().map(move |id| (name, id)))
    }

    /// Each name's first title.
    pub(super) fn first_titles(&self) -> impl Iterator<Item = TitleId> {
        self.shards.values().flatten().map(|(_, ids)| ids[0])
    }

    /// Marks the shard of `name` as changed, and returns that shard's names.
    pub(super) fn mark_changed(&mut self, name: &str) -> &mut BTreeMap<String, Vec<TitleId>> {
        let number = ShardNumber::of(name);
        self.changed.insert(number);
        self.shards.entry(number).or_default()
    }
}
