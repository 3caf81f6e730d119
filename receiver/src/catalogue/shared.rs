//! The [`Directory`] behind a lock, shared between threads.

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Directory;

/// The socket thread takes this lock for each announcement and each tick. So no I/O is done under it, and a
/// list of all titles is made from a clone.
#[derive(Default)]
pub(crate) struct SharedDirectory {
    directory: Mutex<Directory>,
    /// Notified after each announcement and each fetch of a catalogue.
    pub(crate) changed: Condvar,
}

impl SharedDirectory {
    pub(crate) fn new(directory: Directory) -> Self {
        Self { directory: Mutex::new(directory), changed: Condvar::new() }
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Directory> {
        self.directory.lock()
    }
}
