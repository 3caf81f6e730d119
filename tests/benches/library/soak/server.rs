//! The soak's sender, and the mount that half of its library is on.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_tests::{Process, Stage, eventually, wrapped};

use super::files::{BITRATE, LOCAL, REMOTE};

pub(super) struct Server<'a> {
    stage: &'a Stage,
    /// It comes first and so is killed first, since a process that is waiting for it cannot end.
    bindfs: Process,
    pub(super) sender: Process,
}

impl<'a> Server<'a> {
    /// Mounts [`REMOTE`] at `nas`, in a mount namespace that only bindfs and the sender are in. As on NFS,
    /// the sender's kernel gives no notice of changes there.
    pub(super) fn start(stage: &'a Stage) -> Self {
        fs::create_dir(stage.path("nas")).unwrap();
        let args = format!("--mount bindfs -f -o direct_io {REMOTE} nas");
        let bindfs = Process::spawn(stage.command(0, "unshare", &args));
        let (mounts, nas) = (format!("/proc/{}/mounts", bindfs.id()), stage.path("nas"));
        eventually("the mount", || {
            fs::read_to_string(&mounts).unwrap().find(nas.to_str().unwrap())
        });
        Self { stage, sender: start_sender(stage, &bindfs), bindfs }
    }

    /// Sends SIGKILL, and starts another two seconds later.
    pub(super) fn kill_sender(&mut self) {
        self.sender.signal("KILL");
        sleep(Duration::from_secs(2));
        self.sender = start_sender(self.stage, &self.bindfs);
    }

    pub(super) fn hang_mount(&self, time: Duration) {
        self.bindfs.signal("STOP");
        sleep(time);
        self.bindfs.signal("CONT");
    }
}

fn start_sender(stage: &Stage, bindfs: &Process) -> Process {
    let sender = stage.sender_command(0, &format!("{LOCAL} nas --bitrate {BITRATE}"));
    let enter =
        format!("nsenter --mount --target {} --wdns={}", bindfs.id(), stage.path("").display());
    let mut sender = Process::spawn(wrapped(&enter, &sender));
    sender.wait_for(" on air on ");
    sender
}
