//! The thread that fills a shelf.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, bounded};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::PlayTime;
use parking_lot::{Condvar, Mutex};

use super::{BufferLayout, Contents, Failure, SharedStore, recovery};
use crate::catalogue::Offer;
use crate::store::{BufferPolicy, Mapped, Store};
use crate::viewer::{Pieces, Recovery};
use crate::waker::Waker;

/// A title's share of the memory, in frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemoryBudget {
    /// For frames in pieces, and as many again for whole ones on their way to the store.
    pub(crate) in_flight: usize,
    pub(crate) cached: usize,
}

impl MemoryBudget {
    pub(crate) fn new(bytes: u64, buffer_layout: BufferLayout) -> Self {
        let frames = usize::try_from(bytes / buffer_layout.max_len as u64).unwrap_or(usize::MAX);
        // The least is what four fetches can bring at once; 2 MB at most.
        let in_flight = (frames / 8).clamp(32, 4096);
        Self { in_flight, cached: frames.saturating_sub(2 * in_flight).max(frames / 2).max(2) }
    }
}

enum Work {
    Add {
        frame: FrameIndex,
        buffer: Vec<u8>,
        pieces: Pieces,
        checked: bool,
    },
    Recovery(Arc<Offer>, Recovery),
    Resize,
    /// Drop everything, and carry on after a disk error.
    Clear,
    /// Find out whether the disk takes writes again.
    ProbeDisk,
}

/// Work, with what the store should know by now.
struct Order {
    work: Work,
    buffer_layout: BufferLayout,
    floor: FrameIndex,
    capacity: usize,
}

/// What the store's thread has to tell.
pub(crate) enum WriterEvent {
    /// These frames of that mend are whole, checked and on the shelf.
    Mended(Recovery, Vec<(FrameIndex, PlayTime)>),
    /// A frame could not be stored. No more will be until [`StoreWriter::clear`].
    DiskError(io::Error),
    /// The disk has passed a [`StoreWriter::probe_disk`].
    DiskWorks,
}

/// The socket thread's end of the thread. Nothing here blocks.
pub(crate) struct StoreWriter {
    pub(crate) shared_store: Arc<SharedStore>,
    pub(crate) buffer_layout: BufferLayout,
    pub(crate) budget: MemoryBudget,
    orders: Sender<Order>,
    /// Orders go out together, so that the thread wakes once for many.
    pending: Vec<Order>,
    spent: Receiver<Vec<u8>>,
    news: Receiver<WriterEvent>,
    /// Told to the readers once the frames before it are on the shelf.
    last_word: Sender<Failure>,
}

impl StoreWriter {
    /// Room in the queue that frames may not take, for the orders that must not be lost.
    const RESERVE: usize = 4;

    pub(crate) fn start(
        dir: &Path,
        policy: BufferPolicy,
        buffer_layout: BufferLayout,
        budget: MemoryBudget,
        waker: Arc<Waker>,
    ) -> io::Result<Self> {
        let store = Store::new(Mapped::new(dir, buffer_layout.max_len), policy, budget.cached);
        let contents = Mutex::new(Contents {
            store,
            scraps: Default::default(),
            cursors: Vec::new(),
            failure: None,
        });
        let shared_store = Arc::new(SharedStore {
            contents,
            changed: Condvar::new(),
            disk_stats: Mutex::default(),
        });
        let ((orders, inbox), (give_back, spent)) =
            (bounded::<Order>(budget.in_flight + Self::RESERVE), bounded(budget.in_flight));
        let ((tell, news), (last_word, hear_last_word)) = (bounded(Self::RESERVE), bounded(1));
        let writer = Self {
            shared_store: Arc::clone(&shared_store),
            buffer_layout,
            budget,
            orders,
            pending: Vec::new(),
            spent,
            news,
            last_word,
        };
        let tell = move |news| _ = tell.send(news).map(|()| waker.wake());
        let dir = dir.to_owned();
        thread::Builder::new().name("store".into()).spawn(move || {
            let mut failed = false;
            for order in inbox {
                failed &= !matches!(order.work, Work::Clear);
                let mended = if failed { Ok(Vec::new()) } else { carry_out(&shared_store, &order) };
                let mended = mended.unwrap_or_else(|error| {
                    failed = true;
                    tell(WriterEvent::DiskError(error));
                    Vec::new()
                });
                match order.work {
                    Work::Add { buffer, .. } => _ = give_back.try_send(buffer),
                    // The viewer must hear of a frame before it hears that a reader has taken it.
                    Work::Recovery(_, mend) => {
                        tell(WriterEvent::Mended(mend, mended.clone()));
                        shared_store.change(|it| {
                            mended.iter().for_each(|(frame, _)| _ = it.scraps.remove(frame))
                        });
                    }
                    Work::ProbeDisk if takes_writes(&dir).is_ok() => tell(WriterEvent::DiskWorks),
                    Work::Resize | Work::Clear | Work::ProbeDisk => {}
                }
            }
            let failure = hear_last_word
                .try_recv()
                .unwrap_or_else(|_| Failure("the receiver has stopped".into()));
            shared_store.change(|contents| contents.failure = Some(failure));
        })?;
        Ok(writer)
    }

    /// Whether the store is keeping up.
    pub(crate) fn has_room(&self) -> bool {
        let waiting = self.orders.len() + self.pending.len();
        waiting < self.budget.in_flight && self.orders.capacity() > Some(waiting + Self::RESERVE)
    }

    /// An empty buffer: one that the store has finished with, or else a new one.
    pub(crate) fn spare_buffer(&self) -> Vec<u8> {
        self.spent.try_recv().unwrap_or_default()
    }

    fn order(&mut self, work: Work, floor: FrameIndex) {
        self.pending.push(Order {
            work,
            buffer_layout: self.buffer_layout,
            floor,
            capacity: self.budget.cached,
        });
        if self.pending.len() >= self.budget.in_flight / 4 {
            self.dispatch();
        }
    }

    /// Passes on the orders so far. Call it before waiting for anything.
    pub(crate) fn dispatch(&mut self) {
        self.pending.drain(..).for_each(|order| _ = self.orders.try_send(order));
    }

    /// Stores pieces of a frame: all of them, if it is `checked`. There must be room.
    pub(crate) fn add(
        &mut self,
        frame: FrameIndex,
        buffer: Vec<u8>,
        pieces: Pieces,
        checked: bool,
        floor: FrameIndex,
    ) {
        self.order(Work::Add { frame, buffer, pieces, checked }, floor);
    }

    pub(crate) fn mend(&mut self, offer: &Arc<Offer>, mend: Recovery, floor: FrameIndex) {
        self.order(Work::Recovery(Arc::clone(offer), mend), floor);
    }

    pub(crate) fn clear(&mut self) {
        self.order(Work::Clear, FrameIndex(u32::MAX));
    }

    /// Has a trial write made. There must be room.
    pub(crate) fn probe_disk(&mut self, floor: FrameIndex) {
        self.order(Work::ProbeDisk, floor);
    }

    /// Changes its share of the memory. If the store is busy, the next frame brings it the news.
    pub(crate) fn set_budget(&mut self, budget: MemoryBudget, floor: FrameIndex) {
        if std::mem::replace(&mut self.budget, budget) != budget && self.has_room() {
            self.order(Work::Resize, floor);
            self.spent.try_iter().for_each(drop);
        }
    }

    /// Waits until every order so far has been carried out.
    #[cfg(fuzzing)]
    pub(crate) fn flush(&mut self, floor: FrameIndex) {
        self.order(Work::Resize, floor);
        self.dispatch();
        while !self.orders.is_empty() {
            thread::sleep(std::time::Duration::from_micros(20));
        }
    }

    pub(crate) fn poll_event(&self) -> Option<WriterEvent> {
        self.news.try_recv().ok()
    }

    /// No more frames will come, for this reason. Readers still get those that have.
    pub(crate) fn finish(mut self, failure: Failure) {
        self.dispatch();
        let _ = self.last_word.try_send(failure);
    }
}

fn takes_writes(dir: &Path) -> io::Result<()> {
    /// A disk with less room than this would fail again at once.
    const TRIAL_BYTES: u64 = 1 << 20;
    std::fs::create_dir_all(dir)?;
    io::copy(&mut io::repeat(0).take(TRIAL_BYTES), &mut tempfile::tempfile_in(dir)?).map(drop)
}

/// Returns the frames that were mended.
fn carry_out(shared_store: &SharedStore, order: &Order) -> io::Result<Vec<(FrameIndex, PlayTime)>> {
    shared_store.change(|contents| {
        contents.discard_before(order.floor);
        if contents.store.capacity() != order.capacity {
            contents.store.set_capacity(order.capacity)?;
        }
        match &order.work {
            Work::Add { frame, buffer, pieces, checked } => {
                contents.add(order.buffer_layout, *frame, buffer, *pieces, *checked)
            }
            _ => Ok(()),
        }
    })?;
    match &order.work {
        Work::Recovery(offer, work) => {
            recovery::run(shared_store, offer, order.buffer_layout, work)
        }
        _ => Ok(Vec::new()),
    }
}
