//! Keeps the lineup in step with the library and the config, without ever waiting for the library's disks. This file
//! turns changes into jobs, and `job_results` applies their results to the lineup.
//!
//! Each name is handled on its own. A file that has settled is looked for in the state folder, first by its summary and
//! then by its index, and is read only if it is not there. A title stays on offer through any change that leaves its
//! size and a sample of its frames the same. If it may have been written to, it is then indexed again in the
//! background. Otherwise that waits until it is next transmitted.

mod failures;
mod job_results;
mod upkeep;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::select;
use failures::JobFailure;
use fuzzycast_common::sys::feed_watchdog;
use fuzzycast_common::text::plural;
use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::Moment;
use parking_lot::Mutex;
use upkeep::Upkeep;

use super::index_jobs::{IndexJobs, JobPriority, JobRequest};
use crate::config::Config;
use crate::library::{Change, Effort, Library, Scanners, TitleSource, log_skipped};
use crate::lineup::prepare::{Prepared, TitleSpec};
use crate::lineup::{Lineup, SenderContext};
use crate::state::{Summaries, folder};
use crate::stats::SenderStats;

/// At the start, the longest that the titles of scanned paths wait for the remaining paths to be scanned.
const SCAN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long results may gather while jobs remain. Without this pause, each small file would cost a thread's wake-up.
const GATHER_RESULTS: Duration = Duration::from_millis(10);
/// Restoring a large library from a cold disk may take longer than systemd's watchdog allows for one turn.
const TITLES_PER_WATCHDOG: usize = 1000;

pub(super) struct LibraryWatcher {
    pub(super) config: Config,
    /// The config that the sender started with, for the options that a reload cannot change.
    first_config: Config,
    packet_size: PacketSize,
    pub(super) library: Library,
    scanners: Scanners,
    pub(super) jobs: IndexJobs,
    summaries: Summaries,
    lineup: Arc<Mutex<Lineup>>,
    stats: Arc<SenderStats>,
    /// Names whose files may have been written to since they were indexed.
    written: HashSet<String>,
    /// Names whose titles on offer were made with options that a reload has since changed.
    reconfigured: HashSet<String>,
    failures: HashMap<String, JobFailure>,
    /// At the start, always-on titles that the previous run did not transmit wait here, so that those it did transmit
    /// get their share of the rate cap first. `None` once they have been added.
    waiting: Option<BTreeMap<String, Vec<Prepared>>>,
    /// Whether a title of the previous run may yet be offered, since its path is slow to scan or has hung.
    pub(super) is_provisional: bool,
    /// Whether the state folder had no index at the start, so that looking for one would waste time.
    is_first_start: bool,
    /// Whether any title was already indexed at the start, so that it may have viewers from the previous run.
    pub(super) has_old_titles: bool,
    /// Whether each newly offered title is logged. The titles of the first pass are only counted.
    logs_titles: bool,
    /// Whether the lineup has changed since the last announcement.
    pub(super) needs_announcement: bool,
    upkeep: Upkeep,
}

impl LibraryWatcher {
    /// Begins to scan the library.
    pub(super) fn start(config: Config, context: SenderContext) -> anyhow::Result<Self> {
        let SenderContext { state, network, lineup, stats } = context;
        let mut watcher = Self {
            first_config: config.clone(),
            config,
            packet_size: network.packet_size,
            library: Library::default(),
            scanners: Scanners::new(stats.clock),
            summaries: Summaries::load(&state, network.port),
            is_first_start: state.is_empty(folder::INDEX),
            jobs: IndexJobs::new(state, stats.clock),
            lineup,
            stats,
            written: HashSet::new(),
            reconfigured: HashSet::new(),
            failures: HashMap::new(),
            waiting: Some(BTreeMap::new()),
            is_provisional: true,
            has_old_titles: false,
            logs_titles: false,
            needs_announcement: false,
            upkeep: Upkeep::default(),
        };
        watcher.start_scans()?;
        Ok(watcher)
    }

    fn start_scans(&mut self) -> anyhow::Result<()> {
        let paths = &self.config.options.paths;
        self.library.set_paths(paths.clone());
        self.is_provisional |= !self.is_scanned();
        Ok(self.scanners.watch(paths, self.config.exclusions(&self.first_config))?)
    }

    /// Whether every title that was indexed before the start is on offer, apart from those on a slow or stuck mount.
    pub(super) fn has_loaded(&self) -> bool {
        self.waiting.is_none()
    }

    /// Whether every file that has settled is on offer, or has been skipped.
    pub(super) fn is_idle(&self) -> bool {
        self.has_loaded() && self.jobs.is_idle() && self.is_scanned()
    }

    /// Whether every path has been scanned at least once.
    fn is_scanned(&self) -> bool {
        self.library.unscanned().next().is_none()
    }

    /// Called once the files that were there at the start have been indexed.
    pub(super) fn end_first_pass(&mut self) {
        self.logs_titles = true;
        self.library.warn_of_empty_paths();
        self.config.warn_of_unused_tables(&self.library);
        self.summaries.save();
    }

    /// A message for the operator, if part of the library cannot be served.
    pub(super) fn trouble(&self) -> Option<String> {
        let failure = || self.failures.values().filter_map(|failure| failure.trouble).min();
        self.scan_trouble().or_else(|| failure().map(Into::into))
    }

    /// A message for the operator, if part of the library is unreachable or past a limit.
    fn scan_trouble(&self) -> Option<String> {
        let stuck = self.jobs.mounts.stuck().or_else(|| self.scanners.stuck().into_iter().next());
        let Some(path) = stuck else { return self.library.trouble().map(Into::into) };
        Some(format!("{} is not answering; its titles wait for it", path.display()))
    }

    /// Reads the config again, and starts a full scan. If the new config is invalid, logs that and keeps the old one.
    pub(super) fn reload(&mut self) -> anyhow::Result<()> {
        let checked = |new: Config| {
            // Check only the new paths, since one that is already in use may be on a mount that hangs.
            let mut added = new.options.paths.clone();
            added.retain(|path| !self.config.options.paths.contains(path));
            Library::check(&added)?;
            for key in self.first_config.needs_restart_for(&new) {
                log::warn!("a new {key} takes effect only after a restart");
            }
            new.with_http_of(&self.first_config)
        };
        let new = match self.config.reload().and_then(checked) {
            Ok(new) => new,
            Err(error) => {
                log::error!("{error:#}; carrying on as before");
                return self.start_scans();
            }
        };
        let differs = |(name, source): &(&str, &TitleSource)| {
            let names = source.names(name);
            self.config.for_title(&names).ok() != new.for_title(&names).ok()
        };
        let changed = self.library.all().filter(differs).map(|(name, _)| name.to_owned());
        let changed: Vec<_> = changed.collect();
        log::info!("reloading; the options of {} have changed", plural(changed.len(), "file"));
        self.config = new;
        self.reconfigured.extend(changed.clone());
        for name in changed.into_iter().chain(std::mem::take(&mut self.failures).into_keys()) {
            self.look_up(&name);
        }
        self.config.warn_of_unused_tables(&self.library);
        self.start_scans()
    }

    /// Waits up to `timeout` for a scan report or a job's result, and then brings the lineup up to date.
    pub(super) fn follow(&mut self, timeout: Duration) -> anyhow::Result<()> {
        select! {
            recv(self.scanners.reports) -> report => {
                for (path, report) in report.into_iter().chain(self.scanners.reports.try_iter()) {
                    self.library.handle_report(path, report);
                }
            }
            recv(self.jobs.results) -> result => {
                self.handle_result(result?)?;
                if !self.jobs.is_idle() && self.jobs.results.is_empty() {
                    std::thread::sleep(GATHER_RESULTS);
                }
            }
            default(timeout) => {}
        }
        let changes = self.library.poll();
        for (path, why) in &changes.skipped {
            log_skipped(path, why);
        }
        for name in &changes.withdrawn {
            self.jobs.cancel(name);
            self.summaries.set(name, None);
            self.failures.remove(name);
            self.written.remove(name);
            self.reconfigured.remove(name);
            if self.withdraw(name)? {
                log::info!(
                    "{name} is withdrawn from new viewers, since its file has changed, gone or been excluded"
                );
            }
        }
        for (place, (name, change)) in changes.settled.into_iter().enumerate() {
            if (place + 1) % TITLES_PER_WATCHDOG == 0 {
                feed_watchdog();
            }
            if change == Change::Written {
                self.written.insert(name.clone());
                self.failures.remove(&name);
            }
            if let Change::Moved(old_path) = change {
                self.failures.remove(&name);
                self.start_job(&name, Effort::Cached, JobPriority::Foreground, Some(old_path));
            } else if self.is_first_start && !self.has_loaded() {
                self.start_job(&name, Effort::Full, JobPriority::Foreground, None);
            } else if !self.restore(&name)? {
                self.look_up(&name);
            }
        }
        if !self.has_loaded() && !self.jobs.is_loading() && self.has_waited_for_scans() {
            for (name, titles) in self.waiting.take().unwrap_or_default() {
                self.add(&name, titles);
            }
        }
        self.is_provisional = self.is_provisional && (self.jobs.is_loading() || !self.is_scanned());
        self.run_upkeep()
    }

    /// Whether to stop waiting for first scans: all that remain are stuck, or time is up and other paths have titles.
    fn has_waited_for_scans(&self) -> bool {
        let stuck = self.scanners.stuck();
        self.library.unscanned().all(|path| stuck.contains(path))
            || (self.stats.clock.now() >= Moment::ZERO + SCAN_TIMEOUT
                && self.library.all().next().is_some())
    }

    /// Starts a job that looks for a name's titles in the state folder.
    fn look_up(&mut self, name: &str) {
        let is_offered = self.lineup.lock().offers(name);
        let priority = if is_offered { JobPriority::Background } else { JobPriority::Foreground };
        self.start_job(name, Effort::Cached, priority, None);
    }

    /// Starts a job for a name, if it is still in the library. `old_path` is given for a file that has just moved.
    fn start_job(
        &mut self,
        name: &str,
        effort: Effort,
        priority: JobPriority,
        old_path: Option<PathBuf>,
    ) {
        let Some(source) = self.library.get(name) else { return };
        let spec = TitleSpec::new(name, source, &self.config, self.packet_size);
        let request = spec.map(|spec| JobRequest { spec, effort, priority, old_path });
        if let Err(error) = request.and_then(|request| self.jobs.start(request)) {
            self.fail(name, &error, self.retry_later(Duration::ZERO, 0));
        }
    }
}
