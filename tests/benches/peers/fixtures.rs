//! What the parts of this benchmark share: a library of random files, and a download from nginx.

use std::fs::File;
use std::io::Write;

use fuzzycast_tests::{Process, TestBed, noise};

/// Adds `count` random files, named `t0`, `t1` and so on, to the library. They are on the disk and in the page cache.
pub(crate) fn fill_library(bed: &TestBed, count: u64, megabytes: u64) {
    for title in 0..count {
        let mut file = File::create(bed.path(&format!("library/t{title}"))).unwrap();
        for megabyte in 0..megabytes {
            file.write_all(&noise(1_000_000, title << 32 | megabyte)).unwrap();
        }
        file.sync_all().unwrap();
    }
}

/// Drops the library and the sender's state from the page cache.
pub(crate) fn drop_page_cache(bed: &TestBed) {
    let evict = "dd if={} iflag=nocache count=0 status=none";
    bed.shell(&format!("sync; find library state0 -type f -exec {evict} \\;"));
}

/// Starts a download of `t0` from nginx on the host `server`, at `rate` bytes a second.
pub(crate) fn curl(bed: &TestBed, host: usize, server: usize, rate: u64) -> Process {
    let url = format!("http://10.88.0.{}/t0", server + 1);
    bed.curl(host, &format!("--limit-rate {rate} -o /dev/null {url}"))
}
