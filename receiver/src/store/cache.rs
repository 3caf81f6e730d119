//! Which frame is in which memory slot.

use std::collections::BTreeMap;

use fuzzycast_common::title::FrameIndex;

use super::{Medium, MemorySlot};

/// The frames in memory. Slots are numbered from zero without gaps, and each is in either `frames` or `free`.
#[derive(Debug, Default)]
pub(super) struct FrameCache {
    frames: BTreeMap<FrameIndex, MemorySlot>,
    free: Vec<MemorySlot>,
}

impl FrameCache {
    pub(super) fn len(&self) -> usize {
        self.frames.len()
    }

    pub(super) fn slot(&self, frame: FrameIndex) -> Option<MemorySlot> {
        self.frames.get(&frame).copied()
    }

    /// Every frame, in play order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (FrameIndex, MemorySlot)> {
        self.frames.iter().map(|(frame, slot)| (*frame, *slot))
    }

    /// The slot that the next frame will get, which may be used as scratch space until then.
    pub(super) fn spare(&mut self) -> MemorySlot {
        if self.free.is_empty() {
            self.free.push(MemorySlot(self.frames.len()));
        }
        self.free[self.free.len() - 1]
    }

    /// Gives a slot to a frame that has none. The caller fills it.
    pub(super) fn admit(&mut self, frame: FrameIndex) -> MemorySlot {
        let slot = self.free.pop().unwrap_or(MemorySlot(self.frames.len()));
        self.frames.insert(frame, slot);
        slot
    }

    pub(super) fn remove(&mut self, frame: FrameIndex) {
        self.free.extend(self.frames.remove(&frame));
    }

    pub(super) fn discard_before(&mut self, frame: FrameIndex) {
        while let Some(first) = self.frames.first_entry().filter(|first| *first.key() < frame) {
            self.free.push(first.remove());
        }
    }

    /// Moves every frame into the first `slots` slots, and frees the rest. Panics if the frames do not fit.
    pub(super) fn shrink(&mut self, medium: &mut impl Medium, slots: usize) {
        if self.frames.len() + self.free.len() <= slots {
            return;
        }
        self.free.retain(|slot| slot.0 < slots);
        for slot in self.frames.values_mut().filter(|slot| slot.0 >= slots) {
            let lower = self.free.pop().expect("the frames fit");
            medium.relocate(*slot, lower);
            *slot = lower;
        }
        medium.truncate(slots);
    }
}
