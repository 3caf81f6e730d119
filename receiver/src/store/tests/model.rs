//! Checks a store on the real medium against a `BTreeMap`, with faults injected between the store and the medium.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// Large enough that a cache spans several slabs, and that reading a chunk sometimes takes two mappings.
const FRAME_BYTES: usize = 20_000;
const FRAMES: u32 = 600;

#[derive(Clone, Copy, Debug, PartialEq)]
enum MediumFault {
    None,
    DiskFull,
    /// Every copy is made and then reported to have failed.
    Copies,
}

/// The real medium, which fails on demand and knows how many slots are in use.
struct FaultyMedium {
    inner: MappedMedium,
    fault: MediumFault,
    slots: usize,
}

impl FaultyMedium {
    fn new(dir: &tempfile::TempDir) -> Self {
        let inner = MappedMedium::new(dir.path(), FRAME_BYTES);
        Self { inner, fault: MediumFault::None, slots: 0 }
    }

    fn check(&self, fault: MediumFault) -> io::Result<()> {
        if self.fault == fault { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }
}

impl Medium for FaultyMedium {
    fn frame_bytes(&self) -> usize {
        self.inner.frame_bytes()
    }

    fn fill(&mut self, slot: MemorySlot, bytes: &[u8]) -> io::Result<()> {
        self.slots = self.slots.max(slot.0 + 1);
        self.inner.fill(slot, bytes).and(self.check(MediumFault::Copies))
    }

    fn bytes(&self, slot: MemorySlot) -> &[u8] {
        self.inner.bytes(slot)
    }

    fn relocate(&mut self, from: MemorySlot, to: MemorySlot) {
        self.inner.relocate(from, to);
    }

    fn truncate(&mut self, slots: usize) {
        self.slots = self.slots.min(slots);
        self.inner.truncate(slots);
    }

    fn reserve(&mut self, blocks: usize) -> io::Result<()> {
        self.check(MediumFault::DiskFull)?;
        self.inner.reserve(blocks)
    }

    fn write(&mut self, moves: &[(DiskBlock, MemorySlot)]) -> io::Result<()> {
        self.inner.write(moves).and(self.check(MediumFault::Copies))
    }

    fn read(&mut self, moves: &[(DiskBlock, MemorySlot)]) -> io::Result<()> {
        self.slots = moves.iter().fold(self.slots, |slots, (_, slot)| slots.max(slot.0 + 1));
        self.inner.read(moves).and(self.check(MediumFault::Copies))
    }
}

#[derive(Clone, Debug)]
enum StoreCall {
    Insert(FrameIndex, usize),
    Get(FrameIndex),
    Remove(FrameIndex),
    DiscardBefore(FrameIndex),
    SetCursors(Vec<FrameIndex>),
    ReadAhead,
    SetCapacity(usize),
    SetFault(MediumFault),
}

fn step() -> impl Strategy<Value = StoreCall> {
    let frame = || (0..FRAMES).prop_map(FrameIndex);
    let len = prop_oneof![Just(0), Just(FRAME_BYTES), 0..FRAME_BYTES];
    let [none, full, copies] = [MediumFault::None, MediumFault::DiskFull, MediumFault::Copies];
    let fault = prop_oneof![4 => Just(none), 1 => Just(full), 1 => Just(copies)];
    prop_oneof![
        100 => (frame(), len).prop_map(|(frame, len)| StoreCall::Insert(frame, len)),
        30 => frame().prop_map(StoreCall::Get),
        10 => frame().prop_map(StoreCall::Remove),
        1 => (0..FRAMES / 3).prop_map(|frame| StoreCall::DiscardBefore(FrameIndex(frame))),
        5 => prop::collection::vec(frame(), 0..5).prop_map(StoreCall::SetCursors),
        10 => Just(StoreCall::ReadAhead),
        1 => prop_oneof![0..10usize, 80..250usize].prop_map(StoreCall::SetCapacity),
        3 => fault.prop_map(StoreCall::SetFault),
    ]
}

/// Bytes that differ for each `serial`.
fn content(serial: usize, len: usize) -> Vec<u8> {
    let mut bytes = serial.to_le_bytes().repeat(len);
    bytes.truncate(len);
    bytes
}

fn run(policy: BufferPolicy, steps: Vec<StoreCall>) {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::new(FaultyMedium::new(&dir), policy, 130);
    let mut model = BTreeMap::new();
    for (serial, step) in steps.into_iter().enumerate() {
        let mut result = Ok(());
        match step {
            StoreCall::Insert(frame, len) => {
                let bytes = content(serial, len);
                result = store.insert(frame, &bytes).map(|()| {
                    model.entry(frame).or_insert(bytes);
                });
            }
            StoreCall::Get(frame) => {
                let expected = model.get(&frame).map(Vec::as_slice);
                result = store.get(frame).map(|got| assert!(got == expected, "frame {frame}"));
            }
            StoreCall::Remove(frame) => {
                store.remove(frame);
                model.remove(&frame);
            }
            StoreCall::DiscardBefore(frame) => {
                store.discard_before(frame);
                model = model.split_off(&frame);
            }
            StoreCall::SetCursors(cursors) => store.set_cursors(&cursors),
            StoreCall::ReadAhead => result = store.read_ahead(),
            StoreCall::SetCapacity(capacity) => {
                result = store.set_capacity(capacity);
                assert!(result.is_err() || store.capacity() == capacity.max(2));
            }
            StoreCall::SetFault(fault) => store.medium.fault = fault,
        }
        assert!(result.is_ok() || store.medium.fault != MediumFault::None, "{result:?}");
        assert!(store.medium.slots <= store.capacity());
    }

    store.medium.fault = MediumFault::None;
    for frame in (0..FRAMES).map(FrameIndex) {
        assert_eq!(store.contains(frame), model.contains_key(&frame));
        assert!(store.get(frame).unwrap() == model.get(&frame).map(Vec::as_slice), "frame {frame}");
    }
    assert_eq!(dir.path().read_dir().unwrap().count(), 0, "the spill file has a name");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_store_holds_what_a_map_would(
        policy in prop_oneof![Just(BufferPolicy::Mcs), Just(BufferPolicy::Mdp)],
        steps in prop::collection::vec(step(), 0..1500),
    ) {
        run(policy, steps);
    }
}

#[test]
fn every_frame_held_still_plays_when_the_disk_is_full() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::new(FaultyMedium::new(&dir), BufferPolicy::Mcs, 100);
    let insert =
        |store: &mut Store<_>, n: usize| store.insert(FrameIndex(n as u32), &content(n, 9));
    (0..300).for_each(|frame| insert(&mut store, frame).unwrap());

    store.medium.fault = MediumFault::DiskFull;
    let held = (300..400).find(|frame| insert(&mut store, *frame).is_err()).unwrap();
    assert!(store.set_capacity(10).is_err());
    assert_eq!(store.capacity(), 100);
    for frame in 0..held {
        assert_eq!(store.get(FrameIndex(frame as u32)).unwrap(), Some(&content(frame, 9)[..]));
    }

    store.discard_before(FrameIndex(50));
    insert(&mut store, held).unwrap();
}
