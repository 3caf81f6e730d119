mod indexes;
mod limits;
#[cfg(target_os = "linux")]
mod notifications;
mod scans;

use std::fs;
use std::path::Path;

use super::*;

fn write(dir: &Path, name: &str, bytes: &[u8]) {
    let path = dir.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}
