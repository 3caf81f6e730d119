//! Explains to the operator why a file is not on offer.

use std::io;
use std::path::Path;

/// The reason that is given for a file that has not settled.
pub(super) const UNSETTLED: &str = "it is still being written, and is offered once it settles";

/// Logs a warning that the file at `path` is left out, and why.
pub(crate) fn log_skipped(path: &Path, why: impl std::fmt::Display) {
    log::warn!("skipping {}: {why:#}", path.display());
}

/// The failed system call behind an error, if there is one.
pub(crate) fn io_cause(error: &anyhow::Error) -> Option<&io::Error> {
    error.chain().find_map(|cause| match cause.downcast_ref() {
        Some(crate::container::SurveyError::Io(cause)) => Some(cause),
        _ => cause.downcast_ref(),
    })
}

/// Formats an error and its causes. If the process is out of file descriptors, adds which limit to raise.
pub(crate) fn explain(error: &anyhow::Error) -> String {
    /// EMFILE, which has this number on Linux, macOS and the BSDs.
    const TOO_MANY_FILES: &str = "(os error 24)";
    let text = format!("{error:#}");
    if cfg!(unix) && text.contains(TOO_MANY_FILES) {
        format!("{text}; raise `ulimit -n`, or the service's LimitNOFILE")
    } else {
        text
    }
}
