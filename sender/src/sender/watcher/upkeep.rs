//! What the curator does by the clock, and not after a scan or a job.

use std::time::Duration;

use fuzzycast_common::text::plural;
use fuzzycast_common::units::{BitRate, Moment};

use super::{LibraryWatcher, Retry};
use crate::library::{Effort, Fault};
use crate::sender::jobs::Priority;

/// How often faults, retirements and retries are looked at,
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// and idle files. One is closed between this long and twice this long after its last use.
const CLOSE_EVERY: Duration = Duration::from_secs(5);
const SAVE_EVERY: Duration = Duration::from_secs(30);
const PRUNE_EVERY: Duration = Duration::from_secs(24 * 3600);
/// Summaries of files that are missing at the start are kept for this long, since their mount may be late.
const MOUNT_TIME: Duration = Duration::from_secs(3600);

/// When each task is next due.
#[derive(Default)]
pub(super) struct Upkeep {
    check_at: Moment,
    close_at: Moment,
    save_at: Moment,
    prune_at: Moment,
    /// The highest rate of the lineup since the last check.
    pub(super) wire_rate: BitRate,
}

/// Says whether a task is due, and if so sets its next time.
fn is_due(at: &mut Moment, now: Moment, every: Duration) -> bool {
    let is_due = now >= *at;
    if is_due {
        *at = now + every;
    }
    is_due
}

impl LibraryWatcher {
    pub(super) fn keep_up(&mut self) -> anyhow::Result<()> {
        let now = self.stats.clock.now();
        if !is_due(&mut self.upkeep.check_at, now, CHECK_EVERY) {
            return Ok(());
        }
        self.mend_faults()?;
        if is_due(&mut self.upkeep.close_at, now, CLOSE_EVERY) {
            self.lineup.lock().close_idle(now);
        }
        if is_due(&mut self.upkeep.save_at, now, SAVE_EVERY) {
            self.summaries.save();
        }
        let is_settled = self.is_idle() && self.out_of_reach().is_none();
        if is_settled && is_due(&mut self.upkeep.prune_at, now, PRUNE_EVERY) {
            self.prune(now);
        }
        self.has_news |= self.lineup.lock().sweep(now)?;
        self.retry_failures(now);
        Ok(())
    }

    /// Indexes again the titles that reading has found to be wrong, and those on the air that have only been
    /// sampled, since multicast is not checked.
    fn mend_faults(&mut self) -> anyhow::Result<()> {
        let titles = self.lineup.lock().active_titles();
        for (title, _) in titles.iter().filter(|(_, retired)| !retired) {
            let name = &title.listing.name;
            match self.jobs.priority_of(name) {
                _ if self.failures.contains_key(name) => continue,
                Some(Priority::Foreground) => continue,
                // A job may be replacing the files in the state folder.
                Some(Priority::Background) => {}
                None => title.index.check_state(),
            }
            match title.index.fault() {
                None if title.index.is_outdated()
                    && self.lineup.lock().is_awake(title.listing.id) => {}
                None => continue,
                Some(Fault::Overwritten) => {
                    title.index.discard();
                    self.summaries.set(name, None);
                    self.withdraw(name)?;
                }
                Some(Fault::LostState) => {
                    log::warn!("{name}: its index or parity in the state folder must be made again")
                }
            }
            self.prepare(name, Effort::Full, Priority::Foreground);
        }
        Ok(())
    }

    fn prune(&mut self, now: Moment) {
        if now >= Moment::ZERO + MOUNT_TIME {
            self.summaries.retain(|name| self.library.get(name).is_some());
        }
        let mut used = self.lineup.lock().paths();
        used.insert(self.summaries.path().to_owned());
        match self.jobs.state.prune(&used) {
            Ok(0) => {}
            Ok(count) => {
                log::info!("{} deleted from the state folder", plural(count, "unused file"))
            }
            Err(error) => log::warn!("{error:#}"),
        }
    }

    fn retry_failures(&mut self, now: Moment) {
        let wire_rate = self.lineup.lock().wire_rate();
        let has_more_room = wire_rate < std::mem::replace(&mut self.upkeep.wire_rate, wire_rate);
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
