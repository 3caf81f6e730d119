//! Applies the results of jobs to the lineup: offers their titles, withdraws old ones, and records failures.

use std::time::Duration;

use super::LibraryWatcher;
use super::failures::{JobFailure, Retry, is_transient, needs_room};
use crate::library::{Effort, NotIndexed, TitleSource, Unsettled, is_side_file, log_skipped};
use crate::lineup::prepare::{Prepared, TitleSpec};
use crate::lineup::summary;
use crate::sender::index_jobs::{JobOutput, JobPriority, JobResult};
use crate::stats::Counters;

impl LibraryWatcher {
    pub(super) fn handle_result(&mut self, result: JobResult) -> anyhow::Result<()> {
        let Some(name) = self.jobs.finish(&result) else { return Ok(()) };
        let read_bytes = result.read_bytes();
        // No file has to be read for titles that are already in the state folder.
        self.has_old_titles |= result.output.is_ok() && read_bytes == 0;
        match result.output {
            Ok(JobOutput { titles, summary }) => {
                let is_sampled = titles.iter().any(|it| it.title.index.is_outdated());
                self.summaries.set(&name, summary);
                self.offer(&name, titles)?;
                if is_sampled && self.written.contains(&name) {
                    self.start_job(&name, Effort::Full, JobPriority::Background, None);
                } else {
                    self.written.remove(&name);
                }
            }
            Err(error) if error.is::<NotIndexed>() => {
                // With new options, the old titles serve until the new ones are ready.
                if !self.reconfigured.contains(&name) {
                    self.withdraw(&name)?;
                }
                self.summaries.set(&name, None);
                self.start_job(&name, Effort::Full, JobPriority::Foreground, None);
            }
            // After a transient error, whatever is on offer under the name stays.
            Err(error) if is_transient(&error) => {
                self.fail(&name, &error, self.retry_later(result.took, read_bytes));
            }
            Err(error) => {
                self.withdraw(&name)?;
                self.summaries.set(&name, None);
                self.fail(&name, &error, Retry::Never);
            }
        }
        Ok(())
    }

    /// Offers a name from its summary of an earlier run. Returns false if it has a job or is on offer already, or has
    /// no valid summary. It looks only at the state folder, and so needs no job.
    pub(super) fn restore(&mut self, name: &str) -> anyhow::Result<bool> {
        let restore = || {
            let summary = self.summaries.get(name)?;
            let spec =
                TitleSpec::new(name, self.library.get(name)?, &self.config, self.packet_size);
            summary::restore(&spec.ok()?, &summary, &self.jobs.state, &self.jobs.mounts)
        };
        let is_new = self.jobs.priority_of(name).is_none() && !self.lineup.lock().offers(name);
        let Some(restored) = is_new.then(restore).flatten() else { return Ok(false) };
        self.has_old_titles = true;
        self.written.remove(name);
        self.offer(name, vec![restored.prepared])?;
        if restored.needs_check {
            self.start_job(name, Effort::Cached, JobPriority::Background, None);
        }
        Ok(true)
    }

    /// Offers `titles` in place of the name's current titles, unless they are the same.
    fn offer(&mut self, name: &str, mut titles: Vec<Prepared>) -> anyhow::Result<()> {
        if !self.reconfigured.remove(name) {
            let Err(different) = self.lineup.lock().refresh(name, titles) else {
                self.failures.remove(name);
                return Ok(());
            };
            titles = different;
        }
        self.withdraw(name)?;
        let first = &titles[0].title;
        if let Some(waiting) = &mut self.waiting
            && !first.is_leased()
        {
            // A title that the previous run transmitted has a journal.
            let journal = self.lineup.lock().journal(&first.listing);
            if !journal.path.exists() {
                waiting.insert(name.into(), titles);
                return Ok(());
            }
        }
        self.add(name, titles);
        Ok(())
    }

    pub(super) fn add(&mut self, name: &str, mut titles: Vec<Prepared>) {
        if !titles.iter().all(|it| it.title.listing.interleaved) {
            log::warn!(
                "{name} stores its tracks one after another, so a pipe will pause on it; remux it"
            );
        }
        for Prepared { title, history, .. } in &mut titles {
            title.counters = Counters::part_of(&self.stats.counters);
            if !title.is_leased() {
                let journal = self.lineup.lock().journal(&title.listing);
                *history = journal.load_history();
            }
        }
        let is_always_on = !titles[0].title.is_leased();
        let mut lineup = self.lineup.lock();
        let added = lineup.add(name, titles);
        let wait_for_socket_thread = is_always_on.then(|| lineup.transmit.barrier());
        self.upkeep.peak_wire_rate = self.upkeep.peak_wire_rate.max(lineup.wire_rate());
        drop(lineup);
        // Handing over one title at a time leaves the socket thread time to send in between.
        if let Some(wait) = wait_for_socket_thread {
            wait();
        }
        self.needs_announcement = true;
        match added {
            Err(error) if needs_room(&error) => self.fail(name, &error, Retry::WhenThereIsRoom),
            Err(error) => self.fail(name, &error, Retry::Never),
            Ok(()) => {
                self.failures.remove(name);
                if self.logs_titles {
                    log::info!("{name} is on air");
                }
            }
        }
    }

    /// Withdraws `name`, and looks up again any copies that shared its titles. Returns whether it was on offer.
    pub(super) fn withdraw(&mut self, name: &str) -> anyhow::Result<bool> {
        if let Some(waiting) = &mut self.waiting {
            waiting.remove(name);
        }
        let withdrawn = self.lineup.lock().withdraw(name, Some(self.stats.clock.now()))?;
        let Some(other_names) = withdrawn else { return Ok(false) };
        for name in &other_names {
            self.look_up(name);
        }
        self.needs_announcement = true;
        Ok(true)
    }

    pub(super) fn retry_later(&self, took: Duration, read_bytes: u64) -> Retry {
        Retry::after(self.stats.clock.now(), took, read_bytes, self.failures.len())
    }

    /// Records that the job of `name` has failed, and logs that unless it is a repeat, a side file or unsettled.
    pub(super) fn fail(&mut self, name: &str, error: &anyhow::Error, retry: Retry) {
        let Some(path) = self.library.get(name).map(TitleSource::path) else { return };
        let failure = JobFailure::new(error, retry, self.lineup.lock().offers(name));
        let is_new_failure = self.failures.get(name).is_none_or(|old| !failure.repeats(old));
        if is_new_failure && !is_side_file(path) && !error.is::<Unsettled>() {
            log_skipped(path, &failure.why);
        }
        self.failures.insert(name.into(), failure);
    }
}
