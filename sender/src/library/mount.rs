//! The file systems that a library is on. A mount that hangs must stall only its own titles.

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

/// Prefixes of the file system types that another machine or program serves, and that may therefore hang.
const REMOTE: [&str; 11] =
    ["nfs", "cifs", "smb", "fuse", "ceph", "9p", "afs", "lustre", "gpfs", "beegfs", "virtiofs"];
/// A mount is *stuck* while a call to it has been running for this long. Further calls then fail at once.
const STUCK_AFTER: Duration = Duration::from_secs(2);
/// With this many calls running, a mount is stuck sooner, since each call holds one of the HTTP server's threads.
const BUSY_CALLS: usize = 128;
const STUCK_AFTER_IF_BUSY: Duration = Duration::from_millis(250);
/// The number of threads that read ahead from each remote mount, and the most frames that may be queued for them.
const READERS: usize = 4;
const MAX_QUEUED_READS: usize = 8192;
/// How long a copy of the kernel's mount table is used before it is read again.
const TABLE_LIFETIME: Duration = Duration::from_millis(200);

type ReadTask = Box<dyn FnOnce() + Send>;

/// The calls to a mount that have not returned: when each began, by serial number. `count` is the last number given.
#[derive(Debug, Default)]
struct RunningCalls {
    count: u64,
    open: BTreeMap<u64, Moment>,
}

impl RunningCalls {
    fn is_stuck(&self, now: Moment) -> bool {
        let timeout = if self.open.len() < BUSY_CALLS { STUCK_AFTER } else { STUCK_AFTER_IF_BUSY };
        self.open.first_key_value().is_some_and(|(_, began)| *began + timeout < now)
    }
}

/// One mounted file system. Its threads end when it is dropped.
#[derive(Debug)]
pub(crate) struct Mount {
    point: PathBuf,
    clock: Clock,
    calls: Mutex<RunningCalls>,
    /// The queue of the `mount-read` threads, which only a remote mount has.
    readers: Option<Sender<ReadTask>>,
    /// The queue of the `mount-close` thread. Closing a file may wait for its server, or for a deleted file's blocks to
    /// be freed. The number of open files bounds this queue.
    closer: Sender<OpenFile>,
}

impl Mount {
    fn start(MountInfo { point, is_remote }: MountInfo, clock: Clock) -> io::Result<Self> {
        let named = |name: &str| thread::Builder::new().name(name.into());
        let mut readers = None;
        if is_remote {
            let (queue, tasks) = bounded::<ReadTask>(MAX_QUEUED_READS);
            for tasks in std::iter::repeat_n(tasks, READERS) {
                named("mount-read").spawn(move || tasks.iter().for_each(|task| task()))?;
            }
            readers = Some(queue);
        }
        let (closer, files) = unbounded();
        named("mount-close").spawn(move || files.iter().for_each(drop))?;
        Ok(Self { point, clock, calls: Mutex::default(), readers, closer })
    }

    /// Whether another machine or program serves the mount. The socket thread never reads from such a mount.
    pub(crate) fn is_remote(&self) -> bool {
        self.readers.is_some()
    }

    pub(crate) fn is_stuck(&self) -> bool {
        self.calls.lock().is_stuck(self.clock.now())
    }

    /// Runs `call` on this thread, timing it to detect a hang. Fails at once if the mount is already stuck.
    pub(super) fn call<T>(&self, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let now = self.clock.now();
        let mut calls = self.calls.lock();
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

    /// Queues a read for a remote mount's threads. Returns false if their queue is full, or if the mount is local.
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

/// The [`Mount`] of each file system that has held a title and is still mounted.
pub(crate) struct Mounts {
    clock: Clock,
    cache: Mutex<MountCache>,
}

#[derive(Default)]
struct MountCache {
    /// A copy of the kernel's mount table, made at `read_at`.
    table: HashMap<Device, MountInfo>,
    read_at: Option<Moment>,
    mounts: HashMap<Option<Device>, Arc<Mount>>,
}

#[derive(Clone, Debug, PartialEq)]
struct MountInfo {
    point: PathBuf,
    is_remote: bool,
}

impl Mounts {
    pub(crate) fn new(clock: Clock) -> Self {
        Self { clock, cache: Mutex::default() }
    }

    /// The mount of a device. Devices that the table lacks, as on systems other than Linux, count as a local `/`.
    pub(crate) fn of(&self, device: Option<Device>) -> io::Result<Arc<Mount>> {
        let now = self.clock.now();
        let mut cache = self.cache.lock();
        if cache.read_at.is_none_or(|at| at + TABLE_LIFETIME < now)
            && let Ok(table) = read_table()
        {
            // The kernel reuses device numbers, so a mount whose entry in the table has changed is forgotten.
            let MountCache { table: old, mounts, .. } = &mut *cache;
            mounts.retain(|device, _| device.is_none_or(|it| table.get(&it) == old.get(&it)));
            cache.table = table;
            cache.read_at = Some(now);
        }
        let device = device.filter(|device| cache.table.contains_key(device));
        if let Some(mount) = cache.mounts.get(&device) {
            return Ok(Arc::clone(mount));
        }
        let root = || MountInfo { point: "/".into(), is_remote: false };
        let info = device.map_or_else(root, |device| cache.table[&device].clone());
        let mount = Arc::new(Mount::start(info, self.clock)?);
        cache.mounts.insert(device, Arc::clone(&mount));
        Ok(mount)
    }

    /// The mount point of a stuck mount, if there is one.
    pub(crate) fn stuck(&self) -> Option<PathBuf> {
        self.cache.lock().mounts.values().find(|it| it.is_stuck()).map(|it| it.point.clone())
    }
}

/// Whether `device` is in the kernel's mount table.
pub(super) fn is_mounted(device: Device) -> bool {
    read_table().is_ok_and(|table| table.contains_key(&device))
}

/// Whether all of these devices are local. False if the kernel's mount table cannot be read.
pub(super) fn are_local<'a>(devices: impl IntoIterator<Item = &'a Device>) -> bool {
    let Ok(table) = read_table() else { return false };
    devices.into_iter().all(|device| table.get(device).is_none_or(|info| !info.is_remote))
}

/// Reads the kernel's mount table. For a device that is mounted twice, the first entry counts.
fn read_table() -> io::Result<HashMap<Device, MountInfo>> {
    let table = std::fs::read("/proc/self/mountinfo")?;
    Ok(String::from_utf8_lossy(&table).lines().rev().filter_map(parse).collect())
}

/// Parses a line of `mountinfo`: `ID PARENT MAJOR:MINOR ROOT POINT OPTIONS... - TYPE ...` (proc(5)).
fn parse(line: &str) -> Option<(Device, MountInfo)> {
    let mut fields = line.split(' ');
    let (major, minor) = fields.nth(2)?.split_once(':')?;
    let point = fields.nth(1)?.replace(r"\040", " ");
    let kind = fields.skip_while(|field| *field != "-").nth(1)?;
    let is_remote = REMOTE.iter().any(|prefix| kind.starts_with(prefix));
    let device = Device::on_linux(major.parse().ok()?, minor.parse().ok()?);
    Some((device, MountInfo { point: point.into(), is_remote }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_table_says_which_mounts_are_remote() {
        let info = |point: &str, is_remote| MountInfo { point: point.into(), is_remote };
        let nas = r"61 29 0:300 / /mnt/my\040nas rw,relatime shared:1 - nfs4 nas:/films rw";
        assert_eq!(parse(nas), Some((Device(0x10_002c), info("/mnt/my nas", true))));
        let disk = "29 1 254:1 / / rw - ext4 /dev/vda1 rw";
        assert_eq!(parse(disk), Some((Device(0xfe01), info("/", false))));
        assert_eq!(parse("29 1 254:1 / /"), None);
    }

    #[test]
    fn a_mount_is_stuck_after_one_long_call_or_sooner_after_many() {
        let at = |millis| Moment::ZERO + Duration::from_millis(millis);
        let calls =
            |count| RunningCalls { count, open: (0..count).map(|it| (it, at(it))).collect() };
        assert!(!calls(0).is_stuck(at(9000)) && !calls(100).is_stuck(at(1900)));
        assert!(calls(1).is_stuck(at(2100)) && calls(128).is_stuck(at(300)));
    }
}
