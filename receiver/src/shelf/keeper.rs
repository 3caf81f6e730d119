//! The thread that fills a shelf.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, bounded};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::PlayTime;
use parking_lot::{Condvar, Mutex};

use super::{Contents, Failure, Shape, Shelf, mend};
use crate::catalogue::Offer;
use crate::engine::Bell;
use crate::store::{BufferPolicy, Mapped, Store};
use crate::viewer::{Mend, Pieces};

/// A title's share of the memory, in frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Allowance {
    /// For frames in pieces, and as many again for whole ones on their way to the store.
    pub(crate) in_flight: usize,
    pub(crate) cached: usize,
}

impl Allowance {
    pub(crate) fn new(bytes: u64, shape: Shape) -> Self {
        let frames = usize::try_from(bytes / shape.max_len as u64).unwrap_or(usize::MAX);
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
    Mend(Arc<Offer>, Mend),
    Resize,
    /// Drop everything, and carry on after a disk error.
    Clear,
    /// Find out whether the disk takes writes again.
    ProbeDisk,
}

/// Work, with what the store should know by now.
struct Order {
    work: Work,
    shape: Shape,
    floor: FrameIndex,
    capacity: usize,
}

/// What the store's thread has to tell.
pub(crate) enum News {
    /// These frames of that mend are whole, checked and on the shelf.
    Mended(Mend, Vec<(FrameIndex, PlayTime)>),
    /// A frame could not be stored. No more will be until [`Keeper::clear`].
    DiskError(io::Error),
    /// The disk has passed a [`Keeper::probe_disk`].
    DiskWorks,
}

/// The socket thread's end of the thread. Nothing here blocks.
pub(crate) struct Keeper {
    pub(crate) shelf: Arc<Shelf>,
    pub(crate) shape: Shape,
    pub(crate) allowance: Allowance,
    orders: Sender<Order>,
    /// Orders go out together, so that the thread wakes once for many.
    pending: Vec<Order>,
    spent: Receiver<Vec<u8>>,
    news: Receiver<News>,
    /// Told to the readers once the frames before it are on the shelf.
    last_word: Sender<Failure>,
}

impl Keeper {
    /// Room in the queue that frames may not take, for the orders that must not be lost.
    const RESERVE: usize = 4;

    pub(crate) fn start(
        dir: &Path,
        policy: BufferPolicy,
        shape: Shape,
        allowance: Allowance,
        bell: Arc<Bell>,
    ) -> io::Result<Self> {
        let store = Store::new(Mapped::new(dir, shape.max_len), policy, allowance.cached);
        let contents = Mutex::new(Contents {
            store,
            scraps: Default::default(),
            cursors: Vec::new(),
            failure: None,
        });
        let shelf =
            Arc::new(Shelf { contents, changed: Condvar::new(), disk_stats: Mutex::default() });
        let ((orders, inbox), (give_back, spent)) =
            (bounded::<Order>(allowance.in_flight + Self::RESERVE), bounded(allowance.in_flight));
        let ((tell, news), (last_word, hear_last_word)) = (bounded(Self::RESERVE), bounded(1));
        let keeper = Self {
            shelf: Arc::clone(&shelf),
            shape,
            allowance,
            orders,
            pending: Vec::new(),
            spent,
            news,
            last_word,
        };
        let tell = move |news| _ = tell.send(news).map(|()| bell.ring());
        let dir = dir.to_owned();
        thread::Builder::new().name("store".into()).spawn(move || {
            let mut failed = false;
            for order in inbox {
                failed &= !matches!(order.work, Work::Clear);
                let mended = if failed { Ok(Vec::new()) } else { carry_out(&shelf, &order) };
                let mended = mended.unwrap_or_else(|error| {
                    failed = true;
                    tell(News::DiskError(error));
                    Vec::new()
                });
                match order.work {
                    Work::Add { buffer, .. } => _ = give_back.try_send(buffer),
                    // The viewer must hear of a frame before it hears that a reader has taken it.
                    Work::Mend(_, mend) => {
                        tell(News::Mended(mend, mended.clone()));
                        shelf.change(|it| {
                            mended.iter().for_each(|(frame, _)| _ = it.scraps.remove(frame))
                        });
                    }
                    Work::ProbeDisk if takes_writes(&dir).is_ok() => tell(News::DiskWorks),
                    Work::Resize | Work::Clear | Work::ProbeDisk => {}
                }
            }
            let failure = hear_last_word
                .try_recv()
                .unwrap_or_else(|_| Failure("the receiver has stopped".into()));
            shelf.change(|contents| contents.failure = Some(failure));
        })?;
        Ok(keeper)
    }

    /// Whether the store is keeping up.
    pub(crate) fn has_room(&self) -> bool {
        let waiting = self.orders.len() + self.pending.len();
        waiting < self.allowance.in_flight && self.orders.capacity() > Some(waiting + Self::RESERVE)
    }

    /// An empty buffer: one that the store has finished with, or else a new one.
    pub(crate) fn spare_buffer(&self) -> Vec<u8> {
        self.spent.try_recv().unwrap_or_default()
    }

    fn order(&mut self, work: Work, floor: FrameIndex) {
        self.pending.push(Order {
            work,
            shape: self.shape,
            floor,
            capacity: self.allowance.cached,
        });
        if self.pending.len() >= self.allowance.in_flight / 4 {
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

    pub(crate) fn mend(&mut self, offer: &Arc<Offer>, mend: Mend, floor: FrameIndex) {
        self.order(Work::Mend(Arc::clone(offer), mend), floor);
    }

    pub(crate) fn clear(&mut self) {
        self.order(Work::Clear, FrameIndex(u32::MAX));
    }

    /// Has a trial write made. There must be room.
    pub(crate) fn probe_disk(&mut self, floor: FrameIndex) {
        self.order(Work::ProbeDisk, floor);
    }

    /// Changes its share of the memory. If the store is busy, the next frame brings it the news.
    pub(crate) fn set_allowance(&mut self, allowance: Allowance, floor: FrameIndex) {
        if std::mem::replace(&mut self.allowance, allowance) != allowance && self.has_room() {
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

    pub(crate) fn poll_news(&self) -> Option<News> {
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
fn carry_out(shelf: &Shelf, order: &Order) -> io::Result<Vec<(FrameIndex, PlayTime)>> {
    shelf.change(|contents| {
        contents.discard_before(order.floor);
        if contents.store.capacity() != order.capacity {
            contents.store.set_capacity(order.capacity)?;
        }
        match &order.work {
            Work::Add { frame, buffer, pieces, checked } => {
                contents.add(order.shape, *frame, buffer, *pieces, *checked)
            }
            _ => Ok(()),
        }
    })?;
    match &order.work {
        Work::Mend(offer, work) => mend::run(shelf, offer, order.shape, work),
        _ => Ok(Vec::new()),
    }
}
