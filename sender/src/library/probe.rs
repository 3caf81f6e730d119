//! Asks whether the operator's paths are there, without waiting for a mount that hangs.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use crossbeam_channel::unbounded;
use fuzzycast_common::units::Clock;

/// With more paths than this, they share threads. One that hangs keeps its thread until it answers.
const MAX_THREADS: usize = 32;

/// Fails if a path cannot be read. Otherwise returns the first that has not answered within `patience`.
pub(crate) fn probe(paths: &[PathBuf], patience: Duration) -> anyhow::Result<Option<&Path>> {
    let (clock, (ask, questions), (tell, answers)) = (Clock::start(), unbounded(), unbounded());
    paths.iter().cloned().enumerate().try_for_each(move |question| ask.send(question))?;
    for _ in 0..paths.len().min(MAX_THREADS) {
        let (questions, tell) = (questions.clone(), tell.clone());
        let answer =
            move |(place, path): (usize, PathBuf)| tell.send((place, path.metadata())).ok();
        thread::Builder::new()
            .name("probe".into())
            .spawn(move || questions.iter().map_while(answer).count())?;
    }
    drop(tell);
    let deadline = clock.now() + patience;
    let mut results: Vec<_> = paths.iter().map(|_| None).collect();
    while let Ok((place, result)) = answers.recv_timeout(deadline - clock.now()) {
        results[place] = Some(result);
    }
    let mut silent = None;
    for (path, result) in paths.iter().zip(results) {
        match result {
            Some(result) => {
                _ = result.with_context(|| format!("cannot read {}", path.display()))?
            }
            None => silent = silent.or(Some(path.as_path())),
        }
    }
    Ok(silent)
}
