//! The file systems that a library is on. One that hangs must stop only its own titles.

use std::collections::{BTreeMap, HashMap};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Sender, bounded, unbounded};
use fuzzycast_common::units::{Clock, Moment};
use parking_lot::Mutex;

use crate::state::{Device, OpenFile};

/// File systems whose types begin so are served by another machine or program, which may stop answering.
const REMOTE: [&str; 11] =
    ["nfs", "cifs", "smb", "fuse", "ceph", "9p", "afs", "lustre", "gpfs", "beegfs", "virtiofs"];
/// A mount with a call that has taken this long is stuck, and gets no more until that has returned.
const STUCK: Duration = Duration::from_secs(2);
/// So is one with this many calls under way, after this long. Each holds one of the HTTP server's threads.
const CROWDED: (usize, Duration) = (128, Duration::from_millis(250));
/// A remote mount is read ahead by this many threads, with up to this many frames waiting.
const READERS: usize = 4;
const MAX_WAITING: usize = 8192;
/// The kernel's table of mounts is read again after this long.
const TABLE_TIME: Duration = Duration::from_millis(200);

type Task = Box<dyn FnOnce() + Send>;

/// The calls that are under way, by their numbers, each with when it began.
#[derive(Debug, Default)]
struct Calls {
    count: u64,
    open: BTreeMap<u64, Moment>,
}

impl Calls {
    fn is_stuck(&self, now: Moment) -> bool {
        let patience = if self.open.len() < CROWDED.0 { STUCK } else { CROWDED.1 };
        self.open.first_key_value().is_some_and(|(_, began)| *began + patience < now)
    }
}

#[derive(Debug)]
pub(crate) struct Mount {
    point: PathBuf,
    clock: Clock,
    calls: Mutex<Calls>,
    /// The queues of its threads, which end when it is dropped. Only a remote mount has readers.
    readers: Option<Sender<Task>>,
    /// Closing a file may wait for its server, or free all the blocks of one that has been deleted. Only files
    /// that were open can be in this queue.
    closer: Sender<OpenFile>,
}

impl Mount {
    fn start((point, is_remote): (PathBuf, bool), clock: Clock) -> io::Result<Self> {
        let named = |name: &str| thread::Builder::new().name(name.into());
        let start_readers = || {
            let (readers, tasks) = bounded::<Task>(MAX_WAITING);
            for tasks in std::iter::repeat_n(tasks, READERS) {
                named("mount-read").spawn(move || tasks.iter().for_each(|task| task()))?;
            }
            io::Result::Ok(readers)
        };
        let readers = is_remote.then(start_readers).transpose()?;
        let (closer, files) = unbounded();
        named("mount-close").spawn(move || files.iter().for_each(drop))?;
        Ok(Self { point, clock, calls: Mutex::default(), readers, closer })
    }

    /// If so, the socket thread never reads from it.
    pub(crate) fn is_remote(&self) -> bool {
        self.readers.is_some()
    }

    pub(crate) fn is_stuck(&self) -> bool {
        self.calls.lock().is_stuck(self.clock.now())
    }

    /// Makes system calls on this thread, or fails at once if the mount is stuck.
    pub(super) fn call<T>(&self, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let (now, mut calls) = (self.clock.now(), self.calls.lock());
        if calls.is_stuck(now) {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "its mount is not answering"));
        }
        calls.count += 1;
        let number = calls.count;
        calls.open.insert(number, now);
        drop(calls);
        let result = call();
        self.calls.lock().open.remove(&number);
        result
    }

    /// Has one of a remote mount's own threads read something. Returns false if they are too far behind.
    pub(crate) fn spawn(&self, task: impl FnOnce() + Send + 'static) -> bool {
        self.readers.as_ref().is_some_and(|it| it.try_send(Box::new(task)).is_ok())
    }

    pub(super) fn open(&self, path: &Path) -> io::Result<MountedFile> {
        Ok(MountedFile { file: Some(OpenFile::open(path)?), closer: self.closer.clone() })
    }
}

/// A file that any thread may drop without waiting for its mount.
#[derive(Debug)]
pub(super) struct MountedFile {
    file: Option<OpenFile>,
    closer: Sender<OpenFile>,
}

impl Deref for MountedFile {
    type Target = OpenFile;

    fn deref(&self) -> &OpenFile {
        self.file.as_ref().expect("it is taken only on drop")
    }
}

impl Drop for MountedFile {
    fn drop(&mut self) {
        if let Some(file) = self.file.take() {
            // If the thread has ended, the file comes back and is closed here.
            let _ = self.closer.send(file);
        }
    }
}

/// Every mount that has had a title, and is still mounted.
pub(crate) struct Mounts {
    clock: Clock,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// Each device's mount point and whether it is remote, and when that was read.
    table: HashMap<Device, (PathBuf, bool)>,
    read_at: Option<Moment>,
    mounts: HashMap<Option<Device>, Arc<Mount>>,
}

impl Mounts {
    pub(crate) fn new(clock: Clock) -> Self {
        Self { clock, known: Mutex::default() }
    }

    /// The mount of a device. One that the table lacks, as on systems other than Linux, counts as the local `/`.
    pub(crate) fn of(&self, device: Option<Device>) -> io::Result<Arc<Mount>> {
        let (now, mut known) = (self.clock.now(), self.known.lock());
        if known.read_at.is_none_or(|at| at + TABLE_TIME < now)
            && let Ok(table) = read_table()
        {
            // The kernel gives the number of a device that has gone to the next.
            let Known { table: old, mounts, .. } = &mut *known;
            mounts.retain(|device, _| device.is_none_or(|it| table.get(&it) == old.get(&it)));
            known.table = table;
            known.read_at = Some(now);
        }
        let device = device.filter(|device| known.table.contains_key(device));
        if let Some(mount) = known.mounts.get(&device) {
            return Ok(Arc::clone(mount));
        }
        let place =
            device.map_or_else(|| ("/".into(), false), |device| known.table[&device].clone());
        let mount = Arc::new(Mount::start(place, self.clock)?);
        known.mounts.insert(device, Arc::clone(&mount));
        Ok(mount)
    }

    /// The mount point of one that is stuck, if any is.
    pub(crate) fn stuck(&self) -> Option<PathBuf> {
        self.known.lock().mounts.values().find(|it| it.is_stuck()).map(|it| it.point.clone())
    }
}

/// Whether the kernel's table has a device.
pub(super) fn is_mounted(device: Device) -> bool {
    read_table().is_ok_and(|table| table.contains_key(&device))
}

/// Whether none of these devices is remote. Without the kernel's table, any may be.
pub(super) fn are_local<'a>(devices: impl IntoIterator<Item = &'a Device>) -> bool {
    let Ok(table) = read_table() else { return false };
    devices.into_iter().all(|device| table.get(device).is_none_or(|(_, is_remote)| !is_remote))
}

/// Where a device is mounted twice, the first counts.
fn read_table() -> io::Result<HashMap<Device, (PathBuf, bool)>> {
    let table = std::fs::read("/proc/self/mountinfo")?;
    Ok(String::from_utf8_lossy(&table).lines().rev().filter_map(parse).collect())
}

/// A line of `mountinfo`: `ID PARENT MAJOR:MINOR ROOT POINT OPTIONS... - TYPE ...` (proc(5)).
fn parse(line: &str) -> Option<(Device, (PathBuf, bool))> {
    let mut fields = line.split(' ');
    let (major, minor) = fields.nth(2)?.split_once(':')?;
    let point = fields.nth(1)?.replace(r"\040", " ");
    let kind = fields.skip_while(|field| *field != "-").nth(1)?;
    let is_remote = REMOTE.iter().any(|known| kind.starts_with(known));
    Some((Device::on_linux(major.parse().ok()?, minor.parse().ok()?), (point.into(), is_remote)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_table_says_which_mounts_are_remote() {
        let nas = r"61 29 0:300 / /mnt/my\040nas rw,relatime shared:1 - nfs4 nas:/films rw";
        assert_eq!(parse(nas), Some((Device(0x10_002c), ("/mnt/my nas".into(), true))));
        let disk = "29 1 254:1 / / rw - ext4 /dev/vda1 rw";
        assert_eq!(parse(disk), Some((Device(0xfe01), ("/".into(), false))));
        assert_eq!(parse("29 1 254:1 / /"), None);
    }

    #[test]
    fn a_mount_is_stuck_after_one_long_call_or_sooner_after_many() {
        let at = |millis| Moment::ZERO + Duration::from_millis(millis);
        let calls = |count| Calls { count, open: (0..count).map(|it| (it, at(it))).collect() };
        assert!(!calls(0).is_stuck(at(9000)) && !calls(100).is_stuck(at(1900)));
        assert!(calls(1).is_stuck(at(2100)) && calls(128).is_stuck(at(300)));
    }
}
