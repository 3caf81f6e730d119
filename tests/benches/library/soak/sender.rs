//! The soak's sender, and the mount that half of its library is on.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_tests::{Process, TestBed, eventually};

use super::files::{BITRATE, LOCAL, REMOTE};

pub(super) struct SoakSender<'a> {
    bed: &'a TestBed,
    /// Declared first so that it is dropped first: a sender that is blocked on a stopped mount cannot be killed.
    bindfs: Process,
    pub(super) sender: Process,
}

impl<'a> SoakSender<'a> {
    /// Mounts [`REMOTE`] at `nas`, in a mount namespace that only bindfs and the sender are in. As on NFS,
    /// the sender's kernel gives no notice of changes there.
    pub(super) fn start(bed: &'a TestBed) -> Self {
        fs::create_dir(bed.path("nas")).unwrap();
        let args = format!("--mount bindfs -f -o direct_io {REMOTE} nas");
        let bindfs = bed.spawn(0, "unshare", &args);
        let mounts = format!("/proc/{}/mounts", bindfs.id());
        let nas = bed.path("nas").display().to_string();
        eventually("the mount", || fs::read_to_string(&mounts).unwrap().find(&nas));
        Self { bed, sender: start_sender(bed, &bindfs), bindfs }
    }

    /// Kills the sender with SIGKILL, and starts another two seconds later.
    pub(super) fn kill_sender(&mut self) {
        self.sender.signal("KILL");
        sleep(Duration::from_secs(2));
        self.sender = start_sender(self.bed, &self.bindfs);
    }

    pub(super) fn hang_mount(&self, time: Duration) {
        assert!(self.bindfs.is_running(), "bindfs has ended: {}", self.bindfs.log());
        self.bindfs.signal("STOP");
        sleep(time);
        self.bindfs.signal("CONT");
    }
}

fn start_sender(bed: &TestBed, bindfs: &Process) -> Process {
    let sender = bed.sender_command(0, &format!("{LOCAL} nas --bitrate {BITRATE}"));
    Process::start_sender(bed.in_mounts_of(bindfs, &sender))
}
