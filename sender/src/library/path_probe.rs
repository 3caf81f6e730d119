//! Checks that the operator's paths exist, without waiting for a mount that hangs.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use crossbeam_channel::unbounded;
use fuzzycast_common::units::Clock;

/// With more paths than this, paths share threads. A path that hangs keeps its thread until it answers.
const MAX_THREADS: usize = 32;

/// Fails if a path cannot be read. Otherwise returns the first path that has not answered within `timeout`, if any.
pub(crate) fn probe(paths: &[PathBuf], timeout: Duration) -> anyhow::Result<Option<&Path>> {
    let clock = Clock::start();
    let (request_sender, requests) = unbounded::<(usize, PathBuf)>();
    let (answer_sender, answers) = unbounded();
    for request in paths.iter().cloned().enumerate() {
        request_sender.send(request)?;
    }
    for _ in 0..paths.len().min(MAX_THREADS) {
        let (requests, answer_sender) = (requests.clone(), answer_sender.clone());
        let answer = move |(at, path): (_, PathBuf)| answer_sender.send((at, path.metadata())).ok();
        let run = move || requests.try_iter().try_for_each(answer);
        thread::Builder::new().name("probe".into()).spawn(run)?;
    }
    drop(answer_sender);
    let deadline = clock.now() + timeout;
    let mut results: Vec<_> = paths.iter().map(|_| None).collect();
    while let Ok((at, result)) = answers.recv_timeout(deadline - clock.now()) {
        results[at] = Some(result);
    }
    let unanswered = results.iter().position(Option::is_none);
    for (path, result) in paths.iter().zip(results) {
        result.transpose().with_context(|| format!("cannot read {}", path.display()))?;
    }
    Ok(unanswered.map(|at| paths[at].as_path()))
}
