//! The library that the parts measure with, and a download from nginx.

use std::fs::File;
use std::io::Write;

use fuzzycast_tests::{Process, Stage, noise};

/// Adds files of noise, named `t0`, `t1` and so on, to the library. They are on the disk and in the
/// page cache.
pub(crate) fn fill_library(stage: &Stage, count: u64, megabytes: u64) {
    for title in 0..count {
        let mut file = File::create(stage.path(&format!("library/t{title}"))).unwrap();
        for megabyte in 0..megabytes {
            file.write_all(&noise(1_000_000, title << 32 | megabyte)).unwrap();
        }
        file.sync_all().unwrap();
    }
}

/// Drops the library and the sender's state from the page cache.
pub(crate) fn chill(stage: &Stage) {
    let script =
        "sync; find library state0 -type f -exec dd if={} iflag=nocache count=0 status=none \\;";
    assert!(stage.command(0, "sh", "-ec").arg(script).status().unwrap().success());
}

/// Downloads a title from nginx at that many bytes a second.
pub(crate) fn curl(stage: &Stage, host: usize, server: usize, rate: u64) -> Process {
    let url = format!("http://10.88.0.{}/t0", server + 1);
    stage.curl(host, &format!("--limit-rate {rate} -o /dev/null {url}"))
}
