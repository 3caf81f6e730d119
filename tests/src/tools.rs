//! Finding other people's programs.

use std::path::PathBuf;

/// Where a program is on `PATH`.
pub fn on_path(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|dir| dir.join(program))
        .find(|path| path.is_file())
}

/// The same, for a program that must be there.
///
/// # Panics
/// If it is not, naming the Debian packages that bring it.
#[track_caller]
pub fn installed(program: &str, packages: &str) -> PathBuf {
    on_path(program).unwrap_or_else(|| panic!("{program} is not on PATH; install {packages}"))
}
