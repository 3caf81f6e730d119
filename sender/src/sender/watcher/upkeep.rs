//! The library watcher's periodic tasks: faults, idle files, summaries, pruning, retirements and retries.

use std::time::Duration;

use fuzzycast_common::text::plural;
use fuzzycast_common::units::{BitRate, Moment, is_due};

use super::LibraryWatcher;
use super::failures::Retry;
use crate::library::{Effort, IndexFault};
use crate::sender::index_jobs::JobPriority;

/// How often faults, retirements and retries are checked.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// How often idle files are closed. A file is closed between one and two of these periods after its last use.
const CLOSE_EVERY: Duration = Duration::from_secs(5);
const SAVE_EVERY: Duration = Duration::from_secs(30);
const PRUNE_EVERY: Duration = Duration::from_secs(24 * 3600);
/// For this long after the start, the summaries of missing files are kept, since their mount may come up late.
const LATE_MOUNT_GRACE: Duration = Duration::from_secs(3600);

/// When each task is next due.
#[derive(Default)]
pub(super) struct Upkeep {
    check_at: Moment,
    close_at: Moment,
    save_at: Moment,
    prune_at: Moment,
    /// The lineup's highest wire rate since the last check. A fall from it means that a refused title may now fit.
    pub(super) peak_wire_rate: BitRate,
}

impl LibraryWatcher {
    pub(super) fn run_upkeep(&mut self) -> anyhow::Result<()> {
        let now = self.stats.clock.now();
        if !is_due(&mut self.upkeep.check_at, now, CHECK_EVERY) {
            return Ok(());
        }
        self.reindex_faulty_titles()?;
        if is_due(&mut self.upkeep.close_at, now, CLOSE_EVERY) {
            self.lineup.lock().close_idle(now);
        }
        if is_due(&mut self.upkeep.save_at, now, SAVE_EVERY) {
            self.summaries.save();
        }
        let is_settled = self.is_idle() && self.scan_trouble().is_none();
        if is_settled && is_due(&mut self.upkeep.prune_at, now, PRUNE_EVERY) {
            self.prune(now);
        }
        self.needs_announcement |= self.lineup.lock().remove_expired(now)?;
        self.retry_failures(now);
        Ok(())
    }

    /// Indexes again the titles that have a fault. Also those that are being transmitted but have only been sampled
    /// since their stamp changed, since reads for multicast are not checked against the seals.
    fn reindex_faulty_titles(&mut self) -> anyhow::Result<()> {
        let titles = self.lineup.lock().active_titles();
        for (title, _) in titles.iter().filter(|(_, retired)| !retired) {
            let name = &title.listing.name;
            let job = self.jobs.priority_of(name);
            if self.failures.contains_key(name) || job == Some(JobPriority::Foreground) {
                continue;
            }
            // A background job may be replacing the files in the state folder, which would look like a fault.
            if job.is_none() {
                title.index.check_state();
            }
            let is_sent = || self.lineup.lock().is_transmitting(title.listing.id);
            match title.index.fault() {
                None if title.index.is_outdated() && is_sent() => {}
                None => continue,
                Some(IndexFault::Overwritten) => {
                    title.index.discard();
                    self.summaries.set(name, None);
                    self.withdraw(name)?;
                }
                Some(IndexFault::LostState) => {
                    log::warn!("{name}: its index or parity in the state folder must be made again")
                }
            }
            self.start_job(name, Effort::Full, JobPriority::Foreground, None);
        }
        Ok(())
    }

    fn prune(&mut self, now: Moment) {
        if now >= Moment::ZERO + LATE_MOUNT_GRACE {
            self.summaries.retain(|name| self.library.get(name).is_some());
        }
        let mut used = self.lineup.lock().paths();
        used.insert(self.summaries.cache.path.clone());
        match self.jobs.state.prune(&used) {
            Ok(0) => {}
            Ok(n) => log::info!("{} deleted from the state folder", plural(n, "unused file")),
            Err(error) => log::warn!("{error:#}"),
        }
    }

    fn retry_failures(&mut self, now: Moment) {
        let wire_rate = self.lineup.lock().wire_rate();
        let has_more_room = wire_rate < self.upkeep.peak_wire_rate;
        self.upkeep.peak_wire_rate = wire_rate;
        let is_due = |retry| match retry {
            Retry::Never => false,
            Retry::At(at) => at <= now,
            Retry::WhenThereIsRoom => has_more_room,
        };
        let due = self.failures.iter().filter(|(_, failure)| is_due(failure.retry));
        let due = due.map(|(name, _)| name).filter(|name| self.jobs.priority_of(name).is_none());
        for name in due.cloned().collect::<Vec<_>>() {
            self.look_up(&name);
        }
    }
}
