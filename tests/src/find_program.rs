//! Finding installed programs, such as ffmpeg, on `PATH`.

use std::path::PathBuf;

/// The path of a program, or `None` if it is not on `PATH`.
pub(crate) fn on_path(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    std::env::split_paths(&path).map(|dir| dir.join(program)).find(|it| it.is_file())
}

/// The path of a program that must be on `PATH`. If it is not, panics naming the Debian `packages` to install.
#[track_caller]
pub fn installed(program: &str, packages: &str) -> PathBuf {
    on_path(program).unwrap_or_else(|| panic!("{program} is not on PATH; install {packages}"))
}
