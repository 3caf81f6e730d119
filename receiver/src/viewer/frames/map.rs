//! Which frames a viewer has, and so which layers it still needs.

use std::collections::BTreeSet;
use std::ops::Range;

use fuzzycast_common::catalogue::{Channel, ChannelSet, Layers};
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::PlayTime;

// A frame's state is one byte, so that a thousand simulated viewers fit the CPU's cache. The low bits are its layer.
const LAYER: u8 = Layers::MAX - 1;
const HELD: u8 = 1 << 6;
/// Asked for by unicast, and not answered yet.
const REQUESTED: u8 = 1 << 7;

#[derive(Debug)]
pub(crate) struct FrameMap {
    layers: Layers,
    /// Each frame's state. Its layer is known once the frame, or the timeline, has come.
    frames: Vec<u8>,
    /// Frames before this are neither held nor wanted.
    floor: FrameIndex,
    held: u32,
    /// How many frames of each layer are wanted. `None` if the layers have changed, and there is no timeline.
    missing: Option<[u32; Layers::MAX as usize]>,
    wanted_layers: ChannelSet,
    /// Frames that failed their check, or found the store's queue full. A repair fetches them whole.
    suspects: BTreeSet<FrameIndex>,
}

impl FrameMap {
    pub(crate) fn new(layers: Layers, frame_count: u32) -> Self {
        let mut missing = [0; Layers::MAX as usize];
        missing.iter_mut().zip(layers.as_slice()).for_each(|(count, layer)| *count = layer.frames);
        let mut map = Self {
            layers,
            frames: vec![0; frame_count as usize],
            floor: FrameIndex(0),
            held: 0,
            missing: Some(missing),
            wanted_layers: ChannelSet::default(),
            suspects: BTreeSet::new(),
        };
        map.find_wanted_layers();
        map
    }

    /// Works out every frame's layer. Without a timeline that is not possible, so all layers are wanted until the
    /// viewer has the whole title.
    pub(crate) fn set_layers(&mut self, layers: Layers, timeline: Option<&Timeline>) {
        self.missing = timeline.map(|timeline| {
            let mut missing = [0; Layers::MAX as usize];
            for (frame, state) in (0..).map(FrameIndex).zip(&mut self.frames) {
                let layer = layers.of(timeline.play_time(frame));
                *state = *state & !LAYER | layer.0;
                missing[layer.as_usize()] += u32::from(frame >= self.floor && *state & HELD == 0);
            }
            missing
        });
        self.layers = layers;
        self.find_wanted_layers();
    }

    fn find_wanted_layers(&mut self) {
        let lacking = self.lacking();
        self.wanted_layers = ChannelSet::default();
        for layer in (0..self.layers.count()).map(Channel) {
            let missing = self.missing.map_or(lacking, |missing| missing[layer.as_usize()]);
            self.wanted_layers.set(layer, missing > 0);
        }
    }

    fn add_missing(&mut self, layer: Channel, change: i32) {
        let Some(missing) = &mut self.missing else { return self.find_wanted_layers() };
        let count = &mut missing[layer.as_usize()];
        *count = count.saturating_add_signed(change);
        self.wanted_layers.set(layer, *count > 0);
    }

    pub(crate) fn layers(&self) -> &Layers {
        &self.layers
    }

    pub(crate) fn wanted_layers(&self) -> ChannelSet {
        self.wanted_layers
    }

    pub(crate) fn floor(&self) -> FrameIndex {
        self.floor
    }

    pub(crate) fn held(&self) -> u32 {
        self.held
    }

    /// How many frames are wanted.
    pub(crate) fn lacking(&self) -> u32 {
        self.frames.len() as u32 - self.floor.0 - self.held
    }

    fn state(&self, frame: FrameIndex) -> Option<u8> {
        self.frames.get(frame.as_usize()).copied()
    }

    #[inline]
    pub(crate) fn holds(&self, frame: FrameIndex) -> bool {
        self.state(frame).is_some_and(|state| state & HELD != 0)
    }

    #[inline]
    pub(crate) fn wants(&self, frame: FrameIndex) -> bool {
        frame >= self.floor && self.state(frame).is_some_and(|state| state & HELD == 0)
    }

    /// Whether a frame is wanted, and not on its way by unicast.
    #[inline]
    pub(crate) fn may_request(&self, frame: FrameIndex) -> bool {
        self.wants(frame) && self.frames[frame.as_usize()] & REQUESTED == 0
    }

    pub(crate) fn set_requested(&mut self, frames: Range<FrameIndex>, requested: bool) {
        for state in &mut self.frames[frames.start.as_usize()..frames.end.as_usize()] {
            *state = if requested { *state | REQUESTED } else { *state & !REQUESTED };
        }
    }

    pub(crate) fn is_suspect(&self, frame: FrameIndex) -> bool {
        self.suspects.contains(&frame)
    }

    pub(crate) fn mark_suspect(&mut self, frame: FrameIndex) {
        self.suspects.insert(frame);
    }

    /// Records that a wanted frame has come.
    #[inline]
    pub(crate) fn hold(&mut self, frame: FrameIndex, play_time: PlayTime) {
        let layer = self.layers.of(play_time);
        self.frames[frame.as_usize()] = HELD | layer.0;
        self.suspects.remove(&frame);
        self.held += 1;
        self.add_missing(layer, -1);
    }

    /// Wants again every frame that is held.
    pub(crate) fn drop_all(&mut self) {
        for frame in self.floor.as_usize()..self.frames.len() {
            if self.frames[frame] & HELD != 0 {
                self.frames[frame] &= !HELD;
                self.held -= 1;
                self.add_missing(Channel(self.frames[frame] & LAYER), 1);
            }
        }
    }

    /// Drops the frames before `floor`, or wants them again if it moves back.
    ///
    /// Unless `may_skip`, the floor stops at the first frame that has not come. Without a timeline that frame's layer
    /// is unknown, so there is no telling which layer's count to lower.
    #[inline]
    pub(crate) fn move_floor(&mut self, floor: FrameIndex, may_skip: bool) {
        while self.floor > floor {
            self.floor.0 -= 1;
            self.add_missing(Channel(self.frames[self.floor.as_usize()] & LAYER), 1);
        }
        while self.floor < floor && (may_skip || self.holds(self.floor)) {
            let state = self.frames[self.floor.as_usize()];
            self.frames[self.floor.as_usize()] &= !HELD;
            self.floor = self.floor.next();
            if state & HELD == 0 {
                self.add_missing(Channel(state & LAYER), -1);
            } else {
                self.held -= 1;
            }
        }
    }
}
