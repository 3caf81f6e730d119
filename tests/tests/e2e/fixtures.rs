//! Options, files and queries that several test modules share.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use fuzzycast_tests::{Process, TestBed, assert_same, eventually, http, noise};

/// Options for a sender with no HTTP server, so that viewers can only listen.
pub(crate) const ONE_WAY: &str = "--http off --wait 1s --bitrate 1M";
/// A title's name that runs a script if a page treats it as HTML.
pub(crate) const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// The status of a title at the gateway at `address`.
pub(crate) fn title_status(address: &str, title: &str) -> serde_json::Value {
    http::get(address, &format!("/status/{title}")).json()
}

/// Reads as many bytes as are `expected` from a pipe or a response, and compares them.
#[track_caller]
pub(crate) fn assert_reads(from: &mut impl Read, expected: &[u8]) {
    let mut bytes = vec![0; expected.len()];
    from.read_exact(&mut bytes).unwrap();
    assert_same(&bytes, expected);
}

/// Waits for a file in `folder` of the sender's state, and returns its path. Finished files have 32-digit names.
pub(crate) fn state_file(bed: &TestBed, folder: &str) -> PathBuf {
    eventually(folder, || {
        let files = bed.path("state0/fuzzycast").join(folder).read_dir().ok()?;
        files.flatten().find(|it| it.file_name().len() == 32).map(|it| it.path())
    })
}

/// Adds tiny titles named `course0/0.bin` and so on, a hundred to a course, and returns their bytes.
pub(crate) fn add_lectures(bed: &TestBed, count: u64) -> Vec<Vec<u8>> {
    (0..count).map(|n| bed.add(&format!("course{}/{n}.bin", n / 100), noise(500, n))).collect()
}

/// Starts a sender with no `ffprobe` on its `PATH`, since ffprobe would take 0.1 s over each lecture.
pub(crate) fn broadcast_lectures(mut command: Command) -> Process {
    command.env("PATH", "");
    Process::start_sender(command)
}

pub(crate) type FileChange = fn(&Path);

pub(crate) fn delete(path: &Path) {
    fs::remove_file(path).unwrap();
}

pub(crate) fn truncate(path: &Path) {
    File::options().write(true).open(path).unwrap().set_len(3).unwrap();
}

/// Overwrites a file in place with other bytes of the same length.
pub(crate) fn overwrite(path: &Path) {
    let mut file = File::options().write(true).open(path).unwrap();
    file.write_all(&noise(file.metadata().unwrap().len() as usize, 99)).unwrap();
}
